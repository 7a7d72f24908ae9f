import pytest

from gateway.scheduling.engine.hits import HitRate
from gateway.scheduling.engine.memory import Report

SIZE = 100_000


def scale_after(hits, believed, reports=300, queried=1.0, offloaded=0.0):
    """`believed` gives the share of the tokens that a cache of some scale would have."""
    rate, sent, cached, found = HitRate(), 0, 0.0, 0.0
    for number in range(reports):
        sent += SIZE // 10
        cached += believed(rate.scale) * SIZE // 10
        found += hits(number) * queried * SIZE // 10
        counts = queried * sent, (1 - offloaded) * found, offloaded * found
        rate.observe(Report(0, 0, None, 0, *map(round, counts)), sent, round(cached), SIZE)
    return rate.scale


def by_size(scale):
    return scale / (1 + scale)


@pytest.mark.parametrize("hits", [0.1, 0.25, 0.75, 0.95])
def test_the_belief_moves_until_it_explains_the_engines_hits(hits):
    assert by_size(scale_after(lambda _: hits, by_size, 1000)) == pytest.approx(hits, abs=0.11)


def test_a_small_difference_changes_nothing():
    assert scale_after(lambda _: 0.58, by_size) == 1


def test_hits_in_an_offloaded_cache_count():
    assert scale_after(lambda _: 0.9, by_size, offloaded=0.8) > 2


def test_it_comes_back_when_the_engine_does():
    scale = scale_after(lambda number: 0.05 if number < 300 else 0.5, by_size, 1000)
    assert by_size(scale) == pytest.approx(0.5, abs=0.11)


def test_it_comes_back_when_holding_sessions_back_has_hidden_the_evidence():
    def hits(number):
        return 0.0 if number < 300 else 0.9

    assert scale_after(hits, lambda _: 0.9, 300) == 1 / 16
    assert scale_after(hits, lambda _: 0.9, 600) == 1


@pytest.mark.parametrize(("hits", "believed", "scale"), [(0, 0.9, 1 / 16), (0.9, 0, 16)])
def test_hits_that_no_size_explains_leave_the_scale_bounded(hits, believed, scale):
    assert scale_after(lambda _: hits, lambda _: believed) == scale


def test_counters_that_other_clients_add_to_are_ignored():
    assert scale_after(lambda _: 0.0, by_size, queried=2) == 1


def test_less_than_one_cache_of_traffic_is_no_evidence():
    assert scale_after(lambda _: 0.0, by_size, reports=10) == 1


def test_counts_from_before_the_gateway_or_before_a_restart_are_no_evidence():
    rate = HitRate()
    for number in range(100):
        queries = 10**9 * (number < 50) + number % 50 * SIZE
        report = Report(0, 0, prefix_queries=queries, prefix_hits=number % 50 * SIZE // 2)
        rate.observe(report, number * SIZE, number * SIZE // 2, SIZE)
        assert rate.scale == 1


def test_an_engine_with_no_counters_is_believed():
    rate = HitRate()
    for number in range(20):
        rate.observe(Report(0, 0), number * SIZE, number * SIZE, SIZE)
    assert rate.scale == 1
