"""The one test of room: a job may start if the engine's load with it stays within every limit.

    limits = limits_for(job, engine, ...)       # For background work, see background.py too.
    wait = blocked_by(load_with(job, engine, limits), limits)

Nothing here changes any state. To add a limit, give `Load` a field, measure it in `load_with`, set
it in `limits_for`, and compare it in `blocked_by`.
"""

import math
from collections import Counter
from typing import NamedTuple

from gateway.scheduling.engine.aimd import count_prefills
from gateway.scheduling.engine.state import EngineState
from gateway.scheduling.job import Job, Wait
from gateway.scheduling.sessions import is_resident

# Prefills queued inside an engine may take this many base step times. We cannot reorder them there.
_PREFILL_QUEUE_STEPS = 9
# A job is costly if its work is this many times the geometric mean of the running jobs' work.
_COSTLY_FACTOR = 8
# Costly jobs are held while `slowdown**2` is over this factor times the jobs waiting per engine.
_SLOWDOWN_PER_WAITING_JOB = 0.8
# Behind a router we count this many more jobs as waiting, since some hidden engine may be idle.
_HIDDEN_IDLE_JOBS = 3
# A new session must leave this share of the KV cache for the active sessions to grow into.
_SESSION_HEADROOM = 0.1


class Load(NamedTuple):
    """What an engine would carry with one more job. The same type holds the limit on each field."""

    evicted_session_tokens: float = 0  # Active sessions' cached tokens that it would push out.
    sequences: float = 0
    slowdown: float = (
        0  # Only for a costly job: how far the step time is above its base, as a ratio.
    )
    prefill_s: float = 0  # The time of the prefills that are queued inside the engine.
    prefills: float = 0  # Only if the size is unknown: the prefills of its size that are under way.
    kv_tokens: float = 0  # The peak KV use over all future steps.
    step_s: float = 0  # Only for background work: the forecast TPOT.
    pacing_s: float = 0  # Only for background work: the time until its token bucket has refilled.


NO_LIMITS = Load(*[math.inf] * len(Load()))


def blocked_by(load: Load, limits: Load) -> Wait | None:
    """The first limit that the load exceeds, or None if there is room."""
    if load.evicted_session_tokens > limits.evicted_session_tokens:
        return Wait.SESSIONS
    if load.sequences > limits.sequences:
        return Wait.SLOTS
    if load.slowdown > limits.slowdown:
        return Wait.STEP_TIME
    if load.prefill_s > limits.prefill_s or load.prefills > limits.prefills:
        return Wait.PREFILL
    if load.kv_tokens > limits.kv_tokens:
        return Wait.MEMORY
    if load.step_s > limits.step_s or load.pacing_s > limits.pacing_s:
        return Wait.GOALS
    return None


def limits_for(job: Job, engine: EngineState, waiting: float, spares_sessions: bool) -> Load:
    """The limits that apply to a job on an engine.

    `waiting` is the number of jobs that wait for each engine. The more there are, the more
    throughput matters, and the slower steps may get. With infinity, no job is held for step time.
    """
    evicted_tokens = 0 if spares_sessions and must_spare_sessions(job, engine) else math.inf
    if not engine.sequences:
        # An idle engine always admits, and rejects an oversized request itself.
        return Load(evicted_tokens, *NO_LIMITS[1:])
    capacity, terms = engine.capacity, engine.step_model.terms
    prefill_s, prefills, kv_tokens = (
        _PREFILL_QUEUE_STEPS * terms.base_s,
        math.inf,
        engine.budget_tokens,
    )
    if capacity.max_prefill_tokens:
        prefill_s = capacity.max_prefill_tokens * terms.prefill_s
    if capacity.size_unknown:
        # The AIMD window takes the place of the limits on prefill time and on memory.
        prefill_s, prefills = math.inf, engine.window.limit(job)
        kv_tokens = kv_tokens if capacity.is_configured else math.inf
        ttft_s = engine.step_model.compute_s(0, job.prompt_tokens) + engine.meter.step_s
        waiting = waiting / engine.window.engines(job, ttft_s) + _HIDDEN_IDLE_JOBS
    sequences = engine.calibration.max_sequences * engine.share
    slowdown = math.sqrt(_SLOWDOWN_PER_WAITING_JOB * max(1, waiting))
    return Load(
        evicted_tokens, sequences, slowdown, prefill_s, prefills, kv_tokens, math.inf, math.inf
    )


def load_with(job: Job, engine: EngineState, limits: Load) -> Load:
    """The engine's load if the job started now. To save CPU, a field with no limit may be left 0."""
    cached, shared, _ = engine.cache.match(job)
    work_s = engine.added_s(job, cached)
    evicted_tokens = prefills = kv_tokens = 0.0
    if limits.evicted_session_tokens < math.inf:
        evicted_tokens = evicted_session_tokens(job, engine)
    # A job with under half of the running jobs' mean work passes the AIMD window.
    is_cheap = 2 * work_s * len(engine.jobs) < engine.work_s
    if limits.prefills < math.inf and job.streamed and not is_cheap:
        prefills = 1 + count_prefills(job, engine.probes(), engine.now_s)[0]
    if limits.kv_tokens < math.inf:
        kv_tokens = engine.peak_tokens_with(job, shared, limits.kv_tokens)
    sequences, prefill_s = engine.sequences + job.sequences, _queued_prefill_s(job, engine, cached)
    return Load(
        evicted_tokens, sequences, _slowdown(engine, work_s), prefill_s, prefills, kv_tokens
    )


def must_spare_sessions(job: Job, engine: EngineState) -> bool:
    """Whether the job has to wait rather than evict an active session's history from this engine."""
    if not engine.cache_value.is_worth_protecting(engine.refill_s, engine.now_s):
        return False
    cached, shared, _ = engine.cache.match(job)
    if is_resident(job, cached, shared):
        return False
    # A tenant with less than an even share of the cache may take room from the others.
    tokens_by_tenant = Counter({job.tenant: job.prompt_tokens})
    for node in engine.cache.leased(engine.now_s):
        tokens_by_tenant[node.tenant] += node.tokens
    for running in engine.jobs:
        tokens_by_tenant[running.tenant] += running.prompt_tokens
    return tokens_by_tenant[job.tenant] * len(tokens_by_tenant) >= tokens_by_tenant.total()


def evicted_session_tokens(job: Job, engine: EngineState) -> float:
    """How many tokens of active sessions' histories the job would push out of the prefix cache."""
    cache, (cached, _, _) = engine.cache, engine.cache.match(job)
    needed = job.prompt_tokens - cached + _SESSION_HEADROOM * engine.calibration.cache_tokens
    missing = needed - (engine.idle_room_tokens - cache.idle_tokens)
    # A session whose turn is running now is active too: it will want its room again.
    running_turns = (
        row.cache_leaf and other.state.history_tokens for other, row in engine.jobs.items()
    )
    if missing <= 0 or not (cache.leased(engine.now_s) or any(running_turns)):
        return 0
    return missing - cache.unleased_tokens(missing, engine.now_s)


def _slowdown(engine: EngineState, work_s: float) -> float:
    """For a costly job of `work_s`, what the running jobs add to a step over its base time. Else 0.

    The higher that is, the less throughput one more job adds, while it slows all the others.
    """
    if not (count := len(engine.jobs)) or work_s <= _COSTLY_FACTOR * math.exp(
        engine.log_work / count
    ):
        return 0.0
    base_s = engine.step_model.terms.base_s
    added_per_sequence_s = engine.work_s / max(1, engine.expected_steps + engine.overrun_steps)
    slowdown = added_per_sequence_s * engine.sequences / base_s
    if engine.capacity.size_unknown:
        # Hidden engines share these jobs between them, so the measured step time sets a bound.
        slowdown = max(0.0, min(slowdown, engine.meter.step_s / base_s - 1))
    # Holding the job back gains only for the part of its work beyond the running jobs' mean.
    return slowdown * math.sqrt(max(0.0, 1 - engine.work_s / count / work_s))


def _queued_prefill_s(job: Job, engine: EngineState, cached_tokens: int) -> float:
    """The prefill time that is queued inside the engine, as it counts against this job.

    If the job's prefill is shorter than the longest queued one, it counts in that one's place. So
    short prompts can follow a single long one, and share its last chunk's step.
    """
    if not (queued_s := [row.prefill.seconds for row in engine.queued_prefills()]):
        return 0.0
    longest_s = max(queued_s)
    return sum(queued_s) - longest_s + min(longest_s, engine.prefill_s(job, cached_tokens))
