"""Cleans an engine's gauges once, so that the scheduler can take a report at its word.

Gauges can mislead in three ways. The page may be frozen while the engine's front end still serves
it. It may be a few seconds old. And it may count requests that went around the gateway.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from gateway.backends.engine import Engine
from gateway.backends.exposition import total
from gateway.backends.signs import Count
from gateway.scheduling.engine.calibration import Report
from gateway.scheduling.job import Job

# Gauges are taken to be at most this many probes older than the page that has them.
_LATE_PROBES = 2
# A busy engine can show the same gauges twice by chance. A page is frozen from this repeat on.
_FROZEN_REPEATS = 2
# From this KV usage on, requests may be queueing for memory.
_FULL_USAGE = 0.9


class Reading(NamedTuple):
    """What one page says about one engine, or about one of its data-parallel ranks."""

    report: Report | None = None  # Of the gateway's own requests. None if the page is no use.
    requests: Count | None = None  # None until enough probes have passed to allow for late gauges.
    bypass_usage: float = 0.0  # The share of the KV cache that other clients' requests hold.


class ReportCleaner:
    """Compares the pages of one address with the requests that were open at each probe."""

    def __init__(self) -> None:
        self._open_jobs: deque[list[set[Job]]] = deque(maxlen=_LATE_PROBES + 1)  # By engine.
        self._gauges: object = None
        self._open_jobs_at_change: list[set[Job]] = []
        self._repeats = 0

    def read(
        self, engines: Sequence[Engine], reports: Sequence[Report | None], page: bytes
    ) -> list[Reading]:
        """Return a reading for each engine. `reports` are as the page gives them."""
        self._open_jobs.append([set(engine.state.jobs) for engine in engines])
        kind = engines[0].kind
        # The rest of a page goes on changing while the engine's core stands still.
        gauges = reports, total(page, *kind.counter_metrics), total(page, kind.held_metric)
        if self._is_frozen(gauges):
            return [Reading() for _ in engines]
        histories = zip(*self._open_jobs, strict=True)
        return [
            _reading(engine, report, history) if report else Reading()
            for engine, report, history in zip(engines, reports, histories, strict=True)
        ]

    def _is_frozen(self, gauges: object) -> bool:
        """Whether the gauges have stayed the same although requests have come or gone."""
        if gauges != self._gauges:
            self._gauges, self._repeats = gauges, 0
            self._open_jobs_at_change = self._open_jobs[-1]
            return False
        self._repeats += 1
        return self._repeats >= _FROZEN_REPEATS and self._open_jobs[-1] != self._open_jobs_at_change


def _reading(engine: Engine, report: Report, history: Sequence[set[Job]]) -> Reading:
    """`history` has the jobs that were open on the engine at each of the last few probes."""
    shown = report.running + report.waiting + report.deferred
    known = max(sum(job.sequences for job in jobs) for jobs in history)
    known += engine.state.remote_sequences
    bypassing = max(0, shown - known)
    bypass_usage = (report.usage or 0) * bypassing / shown if bypassing else 0.0
    report = report._replace(running=max(0, report.running - bypassing))
    if bypassing > known:
        # To yield to this queue would starve the gateway's clients in favour of the others.
        report = report._replace(waiting=0)
    elif _may_queue_for_adapters(engine, report):
        report = report._replace(waiting=0, deferred=report.deferred + report.waiting)
    count = _count(shown, history) if len(history) > _LATE_PROBES else None
    return Reading(report, count, bypass_usage)


def _may_queue_for_adapters(engine: Engine, report: Report) -> bool:
    """While several adapters are in use, an unexplained queue is no sign of a full engine."""
    if engine.kind.explains_queue or (report.usage or 0) >= _FULL_USAGE:
        return False
    return len({job.model for job in engine.state.jobs}) > 1


def _count(shown: int, history: Sequence[set[Job]]) -> Count:
    # A stream without a token may still be in the engine's front end, which the gauges leave out.
    lasting = set.intersection(*history)
    least = sum(bool(job.progress.tokens) or not job.streamed for job in lasting)
    most = sum(job.sequences for job in set.union(*history))
    return Count(shown, least, most)
