import json

import pytest

from loadgen.cli import main
from loadgen.results.file import read_result


@pytest.fixture
def example_1(tmp_path):
    path = tmp_path / "example.csv"
    path.write_text("arrived_at,num_prefill_tokens,num_decode_tokens\n0,63,1\n" + "0,1,2\n" * 21)
    return ["--trace", str(path), "--kv-budget", "64", "--paper-model"]


def document(capfd, *argv):
    assert main([*argv, "--json", "-"]) == 0
    return json.loads(capfd.readouterr().out)


@pytest.mark.parametrize(
    ("policy", "total"), [("sorted-f", 45), ("mc-sf", 64), ("sorted-lp", 45), ("lp-swap", 45)]
)
def test_simulate_prints_only_json(capfd, example_1, policy, total):
    found = document(capfd, "simulate", *example_1, "--policy", policy)
    assert (found["requests"], found["completed"]) == (22, 22)
    assert found["latency"]["mean"] == pytest.approx(total / 22)


def test_simulate_gives_the_distance_from_the_optimum(capfd, example_1):
    main(["simulate", *example_1, "--policy", "mc-sf", "--bound", "optimum"])
    assert "Total latency: 64, 1.422 times the optimum bound" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--bound", "lp"], "--bound needs --paper-model"),
        (["--policy", "sorted-lp", "--rate", "1"], "add --burst"),
        (["--paper-model", "--bound", "lp"], "the LP takes at most 5,000,000 entries"),
        (["--paper-model", "--bound", "optimum"], "the integer program takes at most"),
        (["--policy", "lp-swap", "--requests", "5001"], "at most 5,000 requests"),
    ],
)
def test_what_cannot_be_simulated_is_refused_with_its_cause(capfd, flags, message):
    assert main(["simulate", *flags]) == 2
    assert message in capfd.readouterr().err


def test_requests_too_large_for_the_engine_are_clipped_aloud(capfd):
    assert main(["simulate", "--requests", "20", "--kv-budget", "512"]) == 0
    assert "to a context of 512 tokens" in capfd.readouterr().err


def test_a_sweep_finds_the_highest_rate_within_a_limit(capfd, tmp_path):
    argv = ["sweep", "--requests", "150", "--rates", "0.3,6", "--p95", "45"]
    found = document(capfd, *argv, "--results", str(tmp_path / "runs"))
    p95 = {(run["policy"], run["rate_per_s"]): run["latency"]["p95"] for run in found["runs"]}
    assert p95["bare", 0.3] < 45 < p95["bare", 6]
    rate = found["highest_rate_per_s"]["bare"]
    at_limit = document(capfd, "simulate", *argv[1:3], "--policy", "bare", "--rate", str(rate))
    assert 0.3 < rate < 6
    assert at_limit["latency"]["p95"] <= 45
    assert read_result(tmp_path / "runs" / "sorted-f-2.json").settings["rate_per_s"] == 6
