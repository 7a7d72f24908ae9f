"""The manual's reference tables say what the code does."""

import re
from dataclasses import fields
from operator import attrgetter
from typing import get_args

import yaml

from gateway.batches.store import VERSION as BATCHES
from gateway.config import sources
from gateway.config.settings import Backend, KindName, Section, Settings
from gateway.dialects import DIALECTS
from gateway.estimation.output import state
from gateway.server import service
from gateway.server.intake import hints
from gateway.server.outcomes import Outcome, Refusal
from gateway.server.routes import PASSED_ROUTES
from gateway.server.telemetry.record import LOG_VERSION, WAITS, RequestRecord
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


def settings_in(text):
    """Each key of the first column, with the default in its brackets and the flag after it."""
    cells = " ".join(row[0] for row in rows(text))
    found = re.findall(r"`(\w[\w.]*)`(?: \((.+?)\))?(?:, `(--[\w-]+)`)?", cells)
    return {key: (default, flag) for key, default, flag in found}


def test_every_setting_is_listed_with_its_default():
    listed = settings_in(KEYS + LIMITS)
    assert listed.keys() == set(keys_of(DEFAULTS))
    for key, (cell, _) in listed.items():
        default = attrgetter(key)(DEFAULTS)
        if not cell:
            assert default in (None, (), {}), key
        elif cell.startswith("`"):
            value = yaml.safe_load(cell.strip("`"))
            assert value == (", ".join(default) if isinstance(default, tuple) else default), key
        else:
            assert number(cell) == default, key
    assert first_column("configuration", "A backend") == Backend.model_fields.keys()
    kinds = dict(map(tuple, rows(section("configuration", "A backend"))))["`kind`"]
    assert tuple(names(kinds)) == get_args(KindName)


def test_every_flag_stands_beside_its_key():
    flags = {
        flag: ".".join(key) for flag, (key, *_) in (sources._FLAGS | sources._SWITCHES).items()
    }
    assert {flag: key for key, (_, flag) in settings_in(KEYS).items() if flag} == flags


def test_the_keys_that_need_a_restart_are_set_apart():
    later = settings_in(KEYS.partition("at the next start")[2])
    assert {key.partition(".")[0] for key in later} == set(service._NEED_RESTART)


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
    assert first_column("monitoring", "Why a request waited") == set(WAITS)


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
    assert listed == [state._VERSION, result_file.VERSION, LOG_VERSION, FORMAT_VERSION, BATCHES]
