"""What the scheduler is told of gauges that are frozen, or that count other clients' requests."""

from types import SimpleNamespace

import pytest

from gateway.backends.kinds import KINDS
from gateway.backends.reports import ReportCleaner
from gateway.scheduling.engine.calibration import Report
from tests.gateway.scheduling.build import holding, job


def engine_with(requests, kind="vllm"):
    return SimpleNamespace(kind=KINDS[kind], state=holding(*(job(10) for _ in range(requests))))


def readings(engines, report, page=lambda _: b""):
    """One for each probe. Each of `engines` is the same engine at a later time."""
    cleaner = ReportCleaner()
    return [cleaner.read([each], [report], page(n))[0] for n, each in enumerate(engines)]


def test_a_page_is_frozen_once_it_stays_the_same_while_requests_come_and_go():
    report = Report(5, 0, 0.2)
    seen = readings([engine_with(5) for _ in range(4)], report)
    assert [each.report for each in seen] == [report, report, None, None]


def test_a_page_that_stays_the_same_with_the_same_requests_is_believed():
    report = Report(2, 3, None)
    assert readings([engine_with(5)] * 9, report)[-1].report == report


@pytest.mark.parametrize(
    ("kind", "metric"),
    [("vllm", b"vllm:generation_tokens_total"), ("tgi", b"tgi_batch_current_max_tokens")],
)
def test_steady_gauges_are_believed_while_another_series_moves(kind, metric):
    engines, report = [engine_with(5, kind) for _ in range(4)], Report(5, 0, 0.2)
    assert readings(engines, report, lambda n: b"%b %d" % (metric, n))[-1].report == report


def test_other_clients_requests_are_taken_out_and_their_share_is_stated():
    (seen,) = readings([engine_with(6)], Report(6, 2, 1.0))
    assert (seen.report, seen.bypass_usage) == (Report(4, 2, 1.0), 0.25)


def test_a_queue_that_is_mostly_other_clients_is_not_yielded_to():
    (seen,) = readings([engine_with(5)], Report(90, 50, 1.0))
    assert seen.report.waiting == 0


def test_a_late_page_is_not_taken_for_other_clients():
    assert readings([engine_with(9), engine_with(1)], Report(9, 0, 0.5))[-1].bypass_usage == 0
