"""The manual's reference tables say what the code does."""

import argparse
import re
from dataclasses import fields
from operator import attrgetter

import yaml

from gateway.config import sources
from gateway.config.settings import Backend, Section, Settings
from gateway.dialects import DIALECTS
from gateway.estimation.output import state
from gateway.scheduling.job import Wait
from gateway.server import service
from gateway.server.intake import hints
from gateway.server.outcomes import Outcome, Refusal
from gateway.server.routes import PASSED_ROUTES
from gateway.server.telemetry.record import LOG_VERSION, RequestRecord
from gateway.sharing.store import FORMAT_VERSION
from gateway.traces.options import FIELDS
from loadgen.engine.machines import MACHINES
from loadgen.results import file as result_file
from loadgen.results.records import Record
from loadgen.workload.builtin import WORKLOADS
from tests.docs.pages import ROOT, first_column, names, number, rows, section

DEFAULTS = Settings()
KEYS = section("configuration", "Keys")
LIMITS = section("operations", "Limits and timeouts")


def keys_of(settings, prefix=""):
    for name, value in settings:
        yield from keys_of(value, f"{name}.") if isinstance(value, Section) else [prefix + name]


def test_every_setting_is_listed_with_its_default():
    listed = {names(row[0])[0]: row[1] for row in rows(KEYS + LIMITS)}
    assert listed.keys() == set(keys_of(DEFAULTS))
    for key, cell in listed.items():
        default = attrgetter(key)(DEFAULTS)
        if not cell:
            assert default in (None, (), {}), key
        elif cell.startswith("`"):
            value = yaml.safe_load(cell.strip("`"))
            assert value == (", ".join(default) if isinstance(default, tuple) else default), key
        else:
            assert number(cell) == default, key
    assert first_column("configuration", "A backend") == Backend.model_fields.keys()


def test_every_flag_stands_beside_its_key():
    sources.add_arguments(parser := argparse.ArgumentParser(add_help=False))
    flags = set(re.findall(r"--[\w-]+", parser.format_usage())) - {"--config"}
    listed = {flag: key for row in rows(KEYS) for key, *rest in [names(row[0])] for flag in rest}
    assert listed.keys() == flags
    for flag, key in listed.items():
        assert flag[2:].replace("-", "_") in key


def test_the_keys_that_need_a_restart_are_set_apart():
    later = rows(KEYS.partition("at the next start")[2])
    assert {names(row[0])[0].partition(".")[0] for row in later} == set(service._NEED_RESTART)


def test_every_outcome_is_listed_with_its_status():
    text = (ROOT / "docs/operations.md").read_text()
    assert set(names(text)) >= set(Outcome)
    pairs = [each for each in re.findall(r"\b(\d{3}) `(\w+)`", text) if each[1] in set(Outcome)]
    failures = rows(section("operations", "Failures"))
    pairs += [(row[1][:3], names(row[2])[0]) for row in failures if row[1][:3].isdigit()]
    assert pairs == [(str(Refusal(Outcome(name), "").status), name) for _, name in pairs]


def test_routes_and_headers():
    scheduled, passed, _ = section("api", "Routes").split("\n- ")[1:]
    assert set(names(scheduled)) == DIALECTS.keys()
    assert set(names(passed)) == {*PASSED_ROUTES, "extra_routes"}
    sessions = names(section("api", "Sessions"))
    assert tuple(each for each in sessions if each in hints._SESSION_HEADERS) == (
        hints._SESSION_HEADERS
    )
    code = "".join(path.read_text() for path in (ROOT / "gateway").rglob("*.py"))
    listed = first_column("api", "Request headers") | first_column("api", "Response headers")
    assert {each for each in listed if "sortedf" in each} == set(
        re.findall(r"x-sortedf-\w[\w-]*", code)
    )


def test_the_request_log_and_its_reasons():
    line = RequestRecord("id", "/route", 0.0).log_line(b"")
    assert first_column("monitoring", "Request log") == line.keys()
    assert first_column("monitoring", "Why a request waited") == {*Wait, "no_engine"}


async def test_the_status_page(rig):
    _, gateway = await rig.pair()
    status, table = (await gateway.get("/status")).json, rows(section("monitoring", "Status"))
    assert first_column("monitoring", "Status") == status.keys()
    listed = {row[0].strip("`"): set(names(row[1])) for row in table}
    assert listed["engines"] == {re.sub("^kv_.*", "kv_", key) for key in status["engines"][0]}
    assert listed["backlogs"] == status["backlogs"][0].keys()


def test_alerts():
    rules = (ROOT / "deploy/prometheus/rules.yml").read_text()
    assert first_column("monitoring", "Alerts") == set(re.findall(r"- alert: (\w+)", rules))


def test_workloads_machines_and_trace_fields():
    workloads = {each for each in first_column("load", "Workloads") if not each.startswith("--")}
    assert workloads == {"mix", *WORKLOADS}
    machines = rows(section("load", "Machines"))
    assert {row[0].strip("`"): (number(row[1]), number(row[2])) for row in machines} == {
        name: (each.spec.kv_tokens, each.spec.step_time.base_ms) for name, each in MACHINES.items()
    }
    sentence = section("traces", "Formats").partition("The fields are")[2].partition(".")[0]
    assert set(names(sentence)) == set(FIELDS)


def test_the_result_file(tmp_path):
    result = result_file.read_result(ROOT / "tests/loadgen/results/fixtures/result_v2.json")
    result_file.write_result(path := tmp_path / "result.json", result)
    keys = {*yaml.safe_load(path.read_text()), *(each.name for each in fields(Record))}
    assert first_column("reports", "The result file") == keys


def test_the_versions_of_stored_formats():
    listed = [int(row[1]) for row in rows(section("compatibility", "Stored formats"))]
    assert listed == [state._VERSION, result_file.VERSION, LOG_VERSION, FORMAT_VERSION]
