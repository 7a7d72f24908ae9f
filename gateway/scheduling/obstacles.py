"""What keeps a job off an engine. The answer is its reason in the log and the metrics."""

import math
from collections.abc import Callable
from typing import NamedTuple

from gateway.scheduling.engine.ledger import Ledger
from gateway.scheduling.job import Job, Wait

_UNEVEN = 3  # Counted as waiting, since some hidden engine may be idle while the mean step is slow.


class Standing(NamedTuple):
    """How a job stands among the others that wait."""

    is_behind_on: Callable[[Ledger], bool] = lambda _: False
    must_yield_on: Callable[[Ledger], bool] = lambda _: False
    spares_sessions: bool = False  # Whether it must leave resident sessions their contexts.
    waiting: float = math.inf  # For each engine. With no limit, nothing is held for step time.


def obstacle(job: Job, ledger: Ledger, standing: Standing, now_s: float) -> Wait | None:
    batch, opaque = ledger.batch, ledger.capacity.opaque
    if standing.is_behind_on(ledger):
        return Wait.ORDER
    if standing.spares_sessions and ledger.would_evict_a_session(job):
        return Wait.SESSIONS
    if standing.must_yield_on(ledger):
        return Wait.GOALS
    if not ledger.sequences:  # An idle engine is the judge of what it can take.
        return None
    sequences = ledger.sequences + job.sequences
    if sequences > ledger.memory.max_sequences * ledger.share:
        return Wait.SLOTS
    cached, shared = ledger.cache.match(job)
    waiting = standing.waiting
    if opaque:
        waiting /= ledger.window.engines(job, ledger.step_time.compute_s(0, job.prompt_tokens))
        waiting += _UNEVEN
    if batch.is_too_crowded_for(job, cached, max(1, waiting), opaque):
        return Wait.STEP_TIME
    if (
        ledger.window.is_full_for(job, now_s) and not batch.is_cheap(job, cached)
        if opaque
        else batch.prefill_is_full(job, cached, ledger.capacity.max_prefill_tokens)
    ):
        return Wait.PREFILL
    if opaque and not ledger.capacity.capped:
        return None
    if not ledger.reservations.fits(job, shared, ledger.budget_tokens):
        return Wait.MEMORY
    return None
