"""What the default gateway promises, in virtual time and with lengths hidden."""

import random
from dataclasses import replace

import pytest

from gateway.scheduling.policy import POLICIES, Policy
from gateway.traces import read_trace
from loadgen.engine.machines import MACHINES, TYPICAL_MACHINE
from loadgen.engine.model import EngineSpec
from loadgen.engine.timing import UNIT_STEPS
from loadgen.request import Request
from loadgen.results import summarize
from loadgen.simulator.arms import Setup
from loadgen.simulator.bare import BARE, LEAST_CONNECTIONS
from loadgen.simulator.jobs import Gateway
from loadgen.simulator.run import simulate
from loadgen.workload.arrivals import at_rate, with_arrivals
from loadgen.workload.builtin import generate
from loadgen.workload.mix import paper_mix

DEFAULT = Setup(EngineSpec(), Policy())


def ratios(requests, setup=DEFAULT, baseline=BARE):
    ours, theirs = (summarize(setup.run(arm, requests)) for arm in ("sorted-f", baseline))
    assert ours["completed"] == len(requests)
    found = {key: ours["latency"][key] / theirs["latency"][key] for key in ("mean", "p99")}
    return found | {"drain": ours["drain_s"] / theirs["drain_s"]}


def test_a_cold_burst_has_a_third_of_the_mean_and_drains_as_fast():
    found = ratios(paper_mix(500, seed=0))
    assert found["mean"] < 1 / 3
    assert found["drain"] < 1.1


@pytest.mark.parametrize("name", POLICIES)
def test_every_policy_completes_every_request(name):
    requests = with_arrivals(paper_mix(200, seed=0), 4, seed=0)
    assert (
        summarize(replace(DEFAULT, spec=EngineSpec(6000)).run(name, requests))["completed"] == 200
    )


def test_unstreamed_answers_gain_too():
    requests = paper_mix(500, seed=0)
    ours = summarize(simulate(requests, DEFAULT.spec, Gateway(Policy(), streamed=False)))
    theirs = summarize(DEFAULT.run(BARE, requests))
    assert ours["latency"]["mean"] < theirs["latency"]["mean"] / 3
    assert ours["drain_s"] < 1.1 * theirs["drain_s"]


def test_the_guard_keeps_the_tail_and_most_of_the_gain(data_dir):
    rows = read_trace(data_dir / "traces" / "AzureLLMInferenceTrace_code.csv").requests
    requests = at_rate(rows[:1500], 1.3)
    guarded = ratios(requests)
    assert (
        guarded["p99"]
        < 1.15
        < 1.5
        < ratios(requests, replace(DEFAULT, policy=Policy(tail_guard=None)))["p99"]
    )
    assert guarded["mean"] < 1 / 1.5


@pytest.mark.parametrize("seed", range(3))
def test_an_engine_that_is_short_of_slots_and_not_memory_keeps_its_tail(seed):
    few_slots = replace(DEFAULT, spec=EngineSpec(200_000, max_sequences=32))
    found = ratios(with_arrivals(paper_mix(1200, seed), 5, seed), few_slots)
    assert found["mean"] < 1 / 2
    assert found["p99"] < 1.2


def test_a_large_prompt_is_answered_amid_an_endless_flood_of_short_ones():
    spec, large_at = EngineSpec(2000, step_time=UNIT_STEPS), 100
    # Over what the cache can serve.
    flood = [Request(index * 0.7, 20 + index % 9, 40) for index in range(2000)]
    large = Request(large_at, 1800, 40)
    requests = sorted([*flood, large], key=lambda each: each.arrival_s)
    record = Setup(spec, Policy()).run("sorted-f", requests).records[requests.index(large)]
    assert record.finished_s < flood[-1].arrival_s


@pytest.mark.parametrize(
    "requests",
    [with_arrivals(paper_mix(300, seed=0), 0.65, seed=0), [Request(0, 500, 200)] * 300],
    ids=["half capacity", "equal sizes"],
)
def test_with_nothing_to_gain_nothing_is_lost(requests):
    assert max(ratios(requests).values()) < 1.05


def test_a_long_shared_system_prompt_does_not_idle_the_engine():
    requests = [
        Request(0, 3000 + each.prompt_tokens, each.output_tokens, tuple(range(15)), 200)
        for each in paper_mix(300, seed=0, long_share=0)
    ]
    assert ratios(requests)["drain"] < 1.15


def test_four_engines_do_better_than_behind_least_connections():
    requests = with_arrivals(paper_mix(1200, seed=0), 7.5, seed=0)
    found = ratios(requests, replace(DEFAULT, engines=4), LEAST_CONNECTIONS)
    assert found["mean"] < 0.7
    assert found["p99"] < 1.15


@pytest.mark.parametrize("seed", range(3))
def test_requests_that_take_nearly_the_whole_cache_do_not_lose(seed):
    draw = random.Random(seed)
    sizes = [
        Request(0, draw.choice([30, 9000, 12_000, 16_000]), draw.randint(20, 450))
        for _ in range(80)
    ]
    capacity_per_s = len(sizes) / summarize(DEFAULT.run(BARE, sizes))["drain_s"]
    found = ratios(with_arrivals(sizes, capacity_per_s, seed))
    assert found["mean"] < 1.05
    assert found["p99"] < 1.2  # Of so few, that is nearly the slowest one.


@pytest.mark.parametrize(("rate_per_s", "most_mean"), [(4, 1.05), (10, 0.7)])
def test_before_one_url_for_three_engines_it_gains_in_overload_and_does_no_harm_below(
    rate_per_s, most_mean
):
    setup = Setup(MACHINES[TYPICAL_MACHINE].spec, Policy(), 3, one_url=True)
    # One run's p99 rests on eight requests, and varies by over a tenth.
    runs = [
        ratios(
            with_arrivals(generate("documents", 800, n), rate_per_s, n), setup, LEAST_CONNECTIONS
        )
        for n in range(3)
    ]
    found = {key: sum(run[key] for run in runs) / len(runs) for key in runs[0]}
    assert found["mean"] < most_mean
    assert max(found["p99"], found["drain"]) < 1.1
