import json

from gateway.scheduling.policy import Policy
from loadgen.cli import main
from loadgen.engine.model import EngineSpec
from loadgen.engine.timing import UNIT_STEPS
from loadgen.forecast.sweep import Sweep
from loadgen.forecast.verdict import verdict
from loadgen.request import Request
from loadgen.simulator.arms import Setup


def said(ratios_by_load, own=None, failed=0, clipped_share=0):
    """Of a capacity of 1 a second, and a gateway with these ratios of the mean and of p99."""
    runs = [
        {"policy": policy, "rate_per_s": load, "own_rate": load == own, "in_time_share": None}
        | {"baseline": policy == "bare", "completed": 1000 - lost, "failed": lost}
        | {"latency": {"mean": mean, "p99": p99}}
        for load, ratios in ratios_by_load.items()
        for policy, (mean, p99), lost in (("bare", (1, 1), 0), ("sorted-f", ratios, failed))
    ]
    document = {
        "settings": {"engines": 2, "requests": 1000, "max_context_tokens": 512},
        "capacity_per_s": 1,
        "capacity_reached": True,
        "rate_unit": "requests",
        "policies": ["sorted-f"],
        "runs": runs,
        "clipped_share": clipped_share,
        "limits_s": {},
        "highest_rate_per_s": {},
        "engines_needed": None,
    }
    return "\n".join(verdict(document))


def test_the_worst_row_stands_beside_the_best_and_an_absurd_load_claims_no_gain():
    text = said({1.0: (1.6, 2.8), 1.7: (0.5, 1), 33: (0.25, 0.5)}, own=33)
    assert "1.70 times capacity, sorted-f against bare: mean 2.00x lower" in text
    assert "Worst: at 1.00 times capacity, sorted-f against bare: mean 1.60x higher" in text
    assert "about 66 such engines" in text
    assert "4.00x" not in text


def test_no_row_is_given_twice():
    text = said({0.5: (1, 1), 1.7: (0.3, 1.2)})
    assert "though with the worst p99 or failures: at 1.70 times" in text
    assert "Worst for the mean: at 0.50 times" in text
    assert text.count("1.70 times") == said({1.7: (0.3, 1.2)}, own=1.7).count("1.70 times") == 1


def test_it_says_when_there_is_nothing_to_gain():
    assert "nothing to gain up to 1.30 times capacity." in said({0.5: (1, 1), 1.3: (0.95, 1)})
    assert "something to lose" in said({0.5: (1, 1.5)})
    assert "nothing to gain at that rate" in said({0.5: (1, 1), 1.3: (0.5, 1)}, own=0.5)
    assert "nothing" not in said({1.3: (0.5, 1)}, own=1.3)


def test_failures_and_clipping_are_named():
    text = said({1.3: (0.5, 1)}, failed=200, clipped_share=0.38)
    assert "200 failed against 0" in text
    assert "clipping to 512 tokens took 38.0%" in text


ONE_AT_A_TIME = EngineSpec(max_sequences=1, step_time=UNIT_STEPS)


def test_the_fewest_engines_are_those_that_keep_up():
    sweep = Sweep(Setup(ONE_AT_A_TIME, Policy()), [Request(n, 1, 5) for n in range(40)])
    assert sweep.fewest_engines(None, 1, {"p99": 6}) == 5
    assert sweep.fewest_engines(None, 1, {"p99": 4}) is None


def test_sessions_too_few_to_load_the_engine_give_only_a_floor_for_its_capacity():
    def capacity(sessions):
        turns = [(str(n), pause_s) for n in range(sessions) for pause_s in (None, 1)]
        requests = [Request(0, 1, 5, session=name, pause_s=pause_s) for name, pause_s in turns]
        return Sweep(Setup(ONE_AT_A_TIME, Policy()), requests).capacity

    assert capacity(2) == (2 / 20, False)
    assert capacity(100).is_reached
    assert 0.05 < capacity(100).per_s < 0.12  # A session takes 10 s of the engine.


def test_a_fleets_baseline_is_the_best_plain_balancer():
    requests = [Request(4 * n, 1, 12 if n % 2 else 1) for n in range(40)]
    sweep = Sweep(Setup(ONE_AT_A_TIME, Policy(), engines=2), requests)
    assert sweep.baseline(0.25) == "least-connections"


def test_two_sweeps_in_a_new_folder_stay_apart_in_the_report(tmp_path, capfd):
    folder = tmp_path / "runs"
    argv = ["sweep", "--requests", "8", "--results", str(folder)]
    assert main([*argv, "--rates", "1,2,3", "--json", str(folder / "summary.json")]) == 0
    opening = capfd.readouterr().out.splitlines()[0]
    assert "Llama-2-70B" in opening
    assert "name yours with --machine" in opening
    assert json.loads((folder / "summary.json").read_text())["assumed_engine"] == opening
    assert main([*argv, "--rates", "3", "--machine", "llama-8b-h100"]) == 0
    assert "name yours" not in capfd.readouterr().out
    page = tmp_path / "report.html"
    assert main(["report", *map(str, sorted(folder.glob("*.json"))), "-o", str(page)]) == 0
    assert "labelled bare differ in engine" in capfd.readouterr().err
    html = page.read_text()
    assert "bare #2" in html
    assert html.count("8 requests at") == 2 * 3  # Rates 2, 3 and 3, in the table and by the plots.
    assert "engine.step_time.base_ms: 6.4" in html
