import pytest

from gateway.scheduling.correction import Report
from tests.gateway.scheduling.build import holding, job


def told(reports, **capacity):
    engine = holding(*(job(100, 1) for _ in range(5)), **capacity)
    for report in reports:
        engine.observe(report, 0)
    return engine


def test_traffic_around_the_gateway_shrinks_the_budget_slowly():
    report = Report(8, 0, 800, 1000)
    assert told([report]).budget_tokens == pytest.approx(940)
    assert told([report] * 50).budget_tokens == pytest.approx(700, abs=1)


def test_a_flood_around_the_gateway_leaves_half_of_the_budget():
    assert told([Report(90, 50, 5000, 5000)] * 50).budget_tokens == 500


def test_a_ledger_that_counts_too_much_gets_more_room():
    reports = [Report(5, 0, 200 + index % 2, 1000) for index in range(50)]
    assert told(reports).budget_tokens == pytest.approx(1300, abs=2)
    assert told(reports, hard=True).budget_tokens == 1000


@pytest.mark.parametrize("report", [Report(0, 0, 0, 1000), Report(5, 0, 200, 1000)])
def test_frozen_metrics_add_no_lasting_room(report):
    assert told([report] * 50).budget_tokens == pytest.approx(1000, abs=1)


def test_a_correction_fades_when_the_metrics_are_lost():
    engine = told([Report(8, 0, 800, 1000)] * 50 + [None] * 50)
    assert engine.budget_tokens == pytest.approx(1000, abs=1)


def test_an_engine_that_queues_with_a_roomy_cache_reveals_its_slots():
    plateau = [Report(4, 1, 400, 5000)] * 4
    assert told(plateau[:2], kv_tokens=5000).fits(job(1))
    assert not told(plateau, kv_tokens=5000).fits(job(1))
    assert told([*plateau, Report(5, 0, 500, 5000)], kv_tokens=5000).fits(job(1))


def test_the_slots_are_remembered_through_a_lull():
    plateau, lull = [Report(4, 1, 400, 5000)] * 4, Report(3, 0, 300, 5000)
    assert not told([*plateau, lull], kv_tokens=5000).fits(job(1))
