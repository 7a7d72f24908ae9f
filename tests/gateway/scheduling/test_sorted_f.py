from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.scheduling import sorted_f

BUDGET = 40
ALL = (sorted_f.exact, sorted_f.local_swap, sorted_f.lightest_first_swap, sorted_f.quantile_greedy)
backlogs = st.lists(st.tuples(st.integers(1, 25), st.integers(1, 15)), min_size=1, max_size=9)


def columns(requests):
    prompt, output = np.array(requests, float).T
    return prompt + output, output


def quality(batch, weight):
    return Fraction(int(weight[list(batch)].sum()), len(batch) ** 2), -len(batch)


@given(backlogs)
def test_the_dynamic_program_matches_brute_force_and_prefers_the_larger_batch(requests):
    size, weight = columns(requests)
    subsets = (c for k in range(len(size)) for c in combinations(range(len(size)), k + 1))
    best = min(quality(each, weight) for each in subsets if size[list(each)].sum() <= BUDGET)
    assert quality(sorted_f.exact(size, weight, BUDGET), weight) == best


def test_of_two_batches_with_equal_f_the_larger_wins():
    assert sorted(sorted_f.exact(np.array([2.0, 4]), np.array([1.0, 3]), 10)) == [0, 1]


@pytest.mark.parametrize("solve", ALL)
@given(backlogs)
def test_a_batch_fits_and_is_never_better_than_the_exact_one(solve, requests):
    size, weight = columns(requests)
    batch = solve(size, weight, BUDGET)
    assert 0 < len(batch) == len(set(batch))
    assert size[batch].sum() <= BUDGET
    assert quality(batch, weight) >= quality(sorted_f.exact(size, weight, BUDGET), weight)


@pytest.mark.parametrize("solve", [sorted_f.local_swap, sorted_f.lightest_first_swap])
@given(backlogs)
def test_local_swap_ends_where_no_swap_helps(solve, requests):
    size, weight = columns(requests)
    batch = set(solve(size, weight, BUDGET))
    room = BUDGET - size[list(batch)].sum()
    for leaving in batch:
        for entering in set(range(len(size))) - batch:
            assert size[entering] - size[leaving] > room or weight[entering] >= weight[leaving]


def test_local_swap_trades_a_long_answer_for_a_longer_prompt():
    size, weight = columns([(1, 1), (1, 12), (14, 1)])
    assert sorted(sorted_f.local_swap(size, weight, 17)) == [0, 2]


def test_past_its_limit_the_dynamic_program_gives_way_to_local_swap():
    size, weight = columns([(1, 1), (1, 30)])
    assert list(sorted_f.exact(size, weight, BUDGET)) == [0]
    assert sorted(sorted_f.exact(size, weight, BUDGET, max_states=1)) == [0, 1]


@pytest.mark.parametrize("solve", ALL)
@given(backlogs)
def test_batches_hold_every_request_once_even_those_over_the_budget(solve, requests):
    size, weight = columns(requests)
    batches = list(sorted_f.batches(size, weight, 20, solve))
    assert sorted(np.concatenate(batches)) == list(range(len(size)))
    assert all(list(weight[each]) == sorted(weight[each]) for each in batches)
