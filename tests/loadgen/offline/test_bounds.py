from itertools import product

from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.scheduling.policy import Policy
from loadgen.offline.bound import area_bound
from loadgen.offline.program import lp_bound, optimum
from loadgen.request import Request
from loadgen.simulator.paper import simulate_paper

BUDGET = 12
bursts = st.lists(
    st.builds(Request, st.just(0), st.integers(1, 8), st.integers(1, 3)), min_size=1, max_size=4
)


def best_by_trying_every_start(requests):
    horizon = sum(each.output_tokens for each in requests)

    def fits(starts):
        use = [0] * 2 * horizon
        for each, start in zip(requests, starts, strict=True):
            for step in range(each.output_tokens):
                use[start + step] += each.prompt_tokens + step + 1
        return max(use) <= BUDGET

    schedules = sorted(product(range(horizon), repeat=len(requests)), key=sum)
    return horizon + sum(next(filter(fits, schedules)))


@settings(max_examples=40)
@given(bursts)
def test_the_integer_program_is_exact_and_the_bounds_lie_below_it(requests):
    best = optimum(requests, BUDGET)
    assert best == best_by_trying_every_start(requests)
    assert max(lp_bound(requests, BUDGET), area_bound(requests, BUDGET)) <= best + 1e-6
    assert best <= sum(r.latency_s for r in simulate_paper(requests, BUDGET, Policy()).records)


def test_the_bounds_are_tight_where_each_request_fills_the_cache():
    requests = [Request(0, BUDGET - 1, 1)] * 4
    assert round(lp_bound(requests, BUDGET), 6) == area_bound(requests, BUDGET) == 1 + 2 + 3 + 4
