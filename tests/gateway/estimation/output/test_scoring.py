import math
from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.estimation.output.scoring import Trial, kendall_tau, score
from gateway.scheduling.job import Forecast


@given(st.lists(st.tuples(st.integers(1, 6), st.integers(1, 6)), min_size=1, max_size=30))
def test_tau_agrees_with_counting_every_pair(rows):
    signs = [((a > c) - (a < c), (b > d) - (b < d)) for (a, b), (c, d) in combinations(rows, 2)]
    untied = sum(abs(x) for x, _ in signs) * sum(abs(y) for _, y in signs)
    expected = pytest.approx(sum(x * y for x, y in signs) / math.sqrt(untied)) if untied else None
    assert kendall_tau(*zip(*rows, strict=True)) == expected


def test_coverage_includes_the_ends_and_width_is_in_logs():
    forecast = Forecast(10, 20, 40, 20, 400)
    result = score([Trial(forecast, length, 2e-6, 1e-6) for length in (9, 10, 40, 41)])
    assert (result.coverage, result.tau) == (0.5, None)
    assert (result.width, result.predict_us) == pytest.approx((math.log(4), 2))
