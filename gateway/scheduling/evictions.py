"""Which running job must make way. Only one of which the client has seen nothing can."""

from collections.abc import Iterable

from gateway.scheduling.engine.ledger import Ledger
from gateway.scheduling.goals import Goals
from gateway.scheduling.job import Job


def movable(jobs: Iterable[Job], ledger: Ledger, limit: float) -> list[Job]:
    """An engine that overflow kills may go on with an unstreamed answer that nobody waits for."""
    return [
        job
        for job in jobs
        if not job.progress.seen
        and job.state.evictions < limit
        and (job.streamed or not ledger.capacity.hard)
    ]


def to_take_back(jobs: list[Job], ledger: Ledger, goals: Goals, is_short: bool) -> Job | None:
    """The newest background job, if an interactive one `is_short` of room or it is in the way."""
    in_the_way = set(jobs) if is_short else goals.in_the_way(ledger)
    yielding = (job for job in jobs if job.background and job in in_the_way)
    return max(yielding, key=lambda each: each.state.started_s, default=None)


def by_a_min(jobs: list[Job], ledger: Ledger) -> Job | None:
    """If the next step overflows, the one with the smallest estimate."""
    reservations = ledger.reservations
    if len(ledger.jobs) <= 1 or not reservations.overflows(ledger.budget_tokens):
        return None
    job = min(jobs, key=lambda each: (reservations.estimate(each), -each.state.number))
    job.state.least_output = int(reservations.estimate(job))
    return job
