import pytest

from gateway.scheduling.policy import SOLVERS, Policy
from gateway.traces import read_trace
from loadgen.request import Request
from loadgen.simulator.paper import interval_of_width, simulate_paper
from loadgen.workload.mix import paper_mix

EXAMPLE_1 = [Request(0, 63, 1), *[Request(0, 1, 2)] * 21]


def total(result):
    return sum(record.latency_s for record in result.records)


@pytest.mark.parametrize("solver", SOLVERS)
def test_example_1_gives_45_against_64(solver):
    assert total(simulate_paper(EXAMPLE_1, 64, Policy(solver=solver))) == 45
    assert total(simulate_paper(EXAMPLE_1, 64, Policy("mc-sf"))) == 64


@pytest.mark.parametrize(
    ("seed", "fcfs", "mc_sf", "kv_time", "sorted_f"),
    [
        (0, 18_118_462, 4_990_311, 2_770_432, 3_123_912),
        (2, 22_200_964, 5_221_395, 2_985_992, 3_405_661),
    ],
)
def test_totals_match_an_independent_simulator(data_dir, seed, fcfs, mc_sf, kv_time, sorted_f):
    requests = read_trace(data_dir / "workloads" / f"mix_80_20_seed{seed}.csv").requests
    names = ("fcfs", "mc-sf", "kv-time", "sorted-f")
    totals = [total(simulate_paper(requests, 16_492, Policy(name))) for name in names]
    assert totals[:3] == [fcfs, mc_sf, kv_time]
    assert totals[3] <= 1.02 * sorted_f


def test_an_arrival_between_steps_starts_with_the_next_one():
    result = simulate_paper([Request(0, 1, 2), Request(0.5, 1, 2), Request(10, 1, 1)], 64, Policy())
    assert [record.finished_s for record in result.records] == [2, 3, 11]


def test_a_min_evicts_so_that_the_engine_never_overflows():
    requests, policy = paper_mix(150, seed=1), Policy("sorted-f-amin")
    exact = simulate_paper(requests, 6000, policy)
    vague = simulate_paper(requests, 6000, policy, interval_of_width(8))
    assert exact.counters == {"preemptions": 0, "evictions": 0}
    assert vague.counters["preemptions"] == 0 < vague.counters["evictions"]
    assert total(exact) < total(vague)
