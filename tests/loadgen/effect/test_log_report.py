"""`sortedf-load report REQUEST_LOG`, on logs of simulated runs whose baseline is known."""

import json
import random
from dataclasses import replace
from pathlib import Path

import pytest

from gateway.scheduling.policy import Policy
from loadgen.cli import main
from loadgen.engine.model import EngineSpec
from loadgen.request import Request
from loadgen.results import summarize
from loadgen.simulator.jobs import Gateway, exact_lengths
from loadgen.simulator.run import simulate
from tests.gateway.traces.samples import json_lines

SPEC = EngineSpec(kv_tokens=4096)
OLD_LOGS = Path(__file__).parents[2] / "gateway" / "traces" / "fixtures"


def traffic(gap_s):
    sizes = [(2000, 30) if n % 4 == 0 else (20 + n, 4 + n % 5) for n in range(48)]
    return [Request(n * gap_s, *size) for n, size in enumerate(sizes)]


def lines_of(result, held_s=0.0, **more):
    return [
        {
            "version": 2,
            "outcome": "completed",
            "engine": "http://a",
            "kv_budget": SPEC.kv_tokens,
            "arrived_at": 1_767_600_000 + each.arrival_s,
            "prompt_tokens": each.prompt_tokens,
            "output_tokens": each.output_tokens,
            "sent_s": (each.queue_s or 0) + held_s,
            "waited_for": "memory" if each.queue_s else None,
            "ttft_s": each.first_token_s - each.arrival_s + held_s,
            "latency_s": each.latency_s + held_s,
            "observe": False,
        }
        | more
        for each in result.records
    ]


def bare(gap_s):
    return simulate(traffic(gap_s), SPEC, "bare")


def gated(gap_s):
    return simulate(traffic(gap_s), SPEC, Gateway(Policy(), exact_lengths))


@pytest.fixture
def report(tmp_path, capfd):
    def run(*logs, flags=(), status=0):
        paths = [tmp_path / f"{n}.jsonl" for n in range(len(logs))]
        for path, lines in zip(paths, logs, strict=True):
            path.write_text(lines if isinstance(lines, str) else json_lines(*lines))
        page = tmp_path / "page.html"
        assert main(["report", *map(str, paths), "-o", str(page), "--json", "-", *flags]) == status
        said = capfd.readouterr()
        return said.err if status else json.loads(said.out) | {"page": page.read_text()}

    return run


def mean_s(result):
    return summarize(result)["latency"]["mean"]


def test_the_gain_is_that_of_running_the_baseline_too(report):
    gain = mean_s(bare(0.01)) / mean_s(served := gated(0.01))
    found = report(lines_of(served))
    assert gain > 1.5
    assert found["replay"]["gain"] == pytest.approx(gain, rel=0.1)
    assert found["replay"]["verdict"] in ("helped", "mixed")
    assert found["periods"][0]["waits"]["memory"]["share"] == 1
    assert found["page"].count("<img") == 2


@pytest.mark.parametrize(("held_s", "verdict"), [(0, "same"), (2, "harmed")])
def test_idle_engines_gain_nothing_and_a_needless_wait_is_called_harm(report, held_s, verdict):
    found = report(lines_of(bare(5), held_s))
    assert found["replay"]["verdict"] == verdict
    assert ("did harm" in found["page"]) == (verdict == "harmed")


def test_times_that_no_engine_explains_give_no_gain(report):
    rng = random.Random(0)
    noise = [line | {"latency_s": rng.uniform(1, 4), "ttft_s": 0.9} for line in lines_of(bare(5))]
    found = report(noise)
    assert (found["replay"]["verdict"], found["replay"]["gain"]) == ("unknown", None)
    assert "too poor to tell" in found["page"]
    assert "<img" not in found["page"]


def test_an_address_that_hides_engines_needs_their_number(report):
    lines = lines_of(bare(5), opaque=True)
    assert "--engines" in report(lines)["replay"]["sentences"][0]
    assert report(lines, flags=["--engines", "1"])["replay"]["verdict"] == "same"


def test_a_fixed_number_of_clients_is_replayed_as_such(report):
    requests = [
        replace(
            each,
            arrival_s=0,
            session=str(n % 6),
            pause_s=0.01,
            prefix_ids=(n,),
            prefix_block_tokens=1,
        )
        for n, each in enumerate(Request(0, 50 + n % 7, 10 + n % 5) for n in range(60))
    ]
    found = report(lines_of(simulate(requests, SPEC, "bare")))["replay"]
    assert found["verdict"] == "same"
    assert any("About 6 clients" in sentence for sentence in found["sentences"])


@pytest.mark.parametrize("form", ["two logs", "reversed", "one log", "old logs"])
def test_a_log_from_observe_mode_is_the_baseline(report, form):
    before, after = lines_of(bare(0.01), observe=True), lines_of(served := gated(0.01))
    logs = {
        "two logs": [before, after],
        "reversed": [after, before],
        "one log": [before + after],
        "old logs": [[line | {"observe": None} for line in log] for log in (before, after)],
    }[form]
    found = report(*logs)
    gain = mean_s(bare(0.01)) / mean_s(served)
    assert found["against_observe"]["gain"] == pytest.approx(gain)
    assert [period["observe"] for period in found["periods"]] == [False, True]


def test_a_gain_that_came_with_more_failures_says_so_in_its_headline(report):
    after = lines_of(bare(5))
    before = lines_of(bare(5), held_s=9, observe=True)
    found = report(before, after + [after[0] | {"outcome": "backlog_full"}] * 4)["against_observe"]
    assert found["verdict"] == "mixed"
    assert found["headline"].endswith("But 7.7% of requests did not complete.")


def test_periods_with_unlike_loads_give_no_verdict(report):
    found = report(lines_of(bare(0.1), observe=True), lines_of(bare(5)))["against_observe"]
    assert found["verdict"] == "unknown"
    assert any("The load differs" in sentence for sentence in found["sentences"])


def test_a_log_from_observe_mode_alone_claims_nothing(report):
    assert report(lines_of(bare(0.1), observe=True))["replay"]["gain"] is None


def test_failures_classes_and_tenants_are_counted_and_names_stay_text(report):
    lines = lines_of(bare(5), tenant="<script>", priority="high")
    lines += [lines[0] | {"outcome": "backlog_full", "output_tokens": None}] * 12
    lines += [
        lines[1]
        | {
            "background": True,
            "arrived_at": 1_767_600_002,
            "sent_s": 900,
            "latency_s": 901,
            "ttft_s": None,
        }
    ]
    found = report(lines)
    (period,) = found["periods"]
    assert period["tenants"]["<script>"]["errors"] == {"backlog_full": 12}
    assert {name: own["requests"] for name, own in period["classes"].items()} == {
        "high": 60,
        "background": 1,
    }
    assert {name: own["completed"] for name, own in period["sizes"].items()} == {
        "under 256": 36,
        "1k to 4k": 12,
    }
    assert period["interactive"]["latency"]["max"] < 9
    assert "Warning: 20.0% of requests" in found["page"]
    assert "<script>" not in found["page"]


@pytest.mark.parametrize("name", ["request_log_v1.jsonl", "request_log_v2.jsonl"])
def test_an_old_log_too_short_to_fit_still_gives_its_tables(report, name):
    found = report((OLD_LOGS / name).read_text())
    assert "a fit needs 20 requests" in found["replay"]["sentences"][0]
    assert found["periods"][0]["interactive"]["completed"] > 0


def test_two_logs_of_one_mode_are_refused(report):
    assert "join the logs of replicas" in report(*[lines_of(bare(5))] * 2, status=2)
