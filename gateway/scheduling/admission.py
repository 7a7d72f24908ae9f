"""The one test of room: a job may start if the engine's load with it stays within every limit.

    limits = limits_for(job, engine, ...)       # For background work, see background.py too.
    wait = blocked_by(load_with(job, engine, limits), limits)

A blocked job at the head of its queue is tested again in each round. Of the jobs that are set aside
for SESSIONS, only the oldest is. What ends a wait:

    SESSIONS    A session's lease runs out, or the job has waited too long (backlog.py).
    SLOTS       A running job ends.
    STEP_TIME   The running batch drains, or the queue grows and so needs the throughput.
    PREFILL     The prompts ahead of it get their first tokens.
    MEMORY      Running jobs end, or come near enough to their ends.
    GOALS       Interactive traffic eases, or the token bucket of background work refills.

Nothing here changes any state. To add a limit, give `Load` a field, measure it in `load_with`, set
it in `limits_for`, and compare it in `blocked_by`, which returns a member of `Wait`. By default the
blocked job then reserves the engine (`EnginePool._reserve`). Other replicas' jobs count towards a
limit only if `Holdings` in engine/kv.py carries what it measures.
"""

import math
from collections import Counter
from typing import NamedTuple

from gateway.scheduling.engine.aimd import count_prefills
from gateway.scheduling.engine.state import EngineState
from gateway.scheduling.job import Job, Wait
from gateway.scheduling.sessions import is_resident

# A prompt waits while the prefills ahead of it in the engine take more than this many times a
# step's fixed time, because we can no longer reorder prompts once they are there.
_PREFILL_QUEUE_STEPS = 9
# A job is costly if its work is this many times the geometric mean of the running jobs' work.
_COSTLY_FACTOR = 8
# Behind a router, a job with less than this share of the running jobs' mean work is exempt from the
# adaptive limit on concurrent prefills.
_CHEAP_SHARE = 0.5
# A costly job is held back while steps are already slow, but less so when a long queue needs the
# throughput. It waits while slowdown**2 > this factor * (waiting jobs for each engine), where
# slowdown = (step time - empty step time) / empty step time.
_SLOWDOWN_PER_WAITING_JOB = 0.8
# A router's mean step time can hide an idle engine, so we relax the limit on step slowdown there.
# That limit grows with the queue's length, so we add this many jobs to the length.
_HIDDEN_IDLE_JOBS = 3
# A new session must leave this share of the KV cache for the active sessions to grow into.
_SESSION_HEADROOM = 0.1


class Load(NamedTuple):
    """What an engine would carry with one more job. The same type holds the limit on each field."""

    evicted_session_tokens: float = 0  # Active sessions' cached tokens that it would push out.
    sequences: float = 0
    # How much the running batch already slows a step, as a multiple of the empty step time. It is 0
    # unless the new job is far costlier than the running ones (see `_slowdown`).
    slowdown: float = 0
    prefill_s: float = 0  # The time of the prefills that are queued inside the engine.
    # Only behind a router or on an engine of unknown KV capacity: the number of prompts of about
    # the job's length that have no first token yet.
    prefills: float = 0
    kv_tokens: float = 0  # The peak KV use over all future steps.
    context_tokens: float = 0  # The tokens that a step reads: shared prefixes count for each job.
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
    if load.kv_tokens > limits.kv_tokens or load.context_tokens > limits.context_tokens:
        return Wait.MEMORY
    if load.step_s > limits.step_s or load.pacing_s > limits.pacing_s:
        return Wait.GOALS
    return None


def limits_for(job: Job, engine: EngineState, queue_length: float, spares_sessions: bool) -> Load:
    """The limits that apply to a job on an engine.

    `queue_length` is the number of waiting jobs for each engine. A longer queue needs more
    throughput, so it allows slower steps, and `math.inf` removes that limit. `spares_sessions` says
    that the job should not evict the cached history of an active session.
    """
    evicted_tokens = 0 if spares_sessions and _protects_sessions_from(job, engine) else math.inf
    if not engine.sequences:
        # An idle engine needs no capacity checks: it rejects an oversized request itself.
        return NO_LIMITS._replace(evicted_session_tokens=evicted_tokens)
    capacity, terms = engine.capacity, engine.step_model.terms
    prefill_s, prefills = _PREFILL_QUEUE_STEPS * terms.base_s, math.inf
    if capacity.max_prefill_tokens:
        prefill_s = capacity.max_prefill_tokens * terms.prefill_s
    if capacity.size_unknown:
        # If the backend is a router over several engines, prefills run in parallel. So limit the
        # number of prefills, and not their total time.
        prefill_s, prefills = math.inf, engine.window.limit(job)
        ttft_s = engine.step_model.compute_s(0, job.prompt_tokens) + engine.meter.step_s
        queue_length = queue_length / engine.window.engines(job, ttft_s) + _HIDDEN_IDLE_JOBS
    has_budget = capacity.is_configured or not capacity.size_unknown
    return NO_LIMITS._replace(
        evicted_session_tokens=evicted_tokens,
        sequences=engine.calibration.max_sequences * engine.share,
        slowdown=math.sqrt(_SLOWDOWN_PER_WAITING_JOB * max(1, queue_length)),
        prefill_s=prefill_s,
        prefills=prefills,
        kv_tokens=engine.budget_tokens if has_budget else math.inf,
        context_tokens=engine.calibration.max_context_tokens,
    )


def load_with(job: Job, engine: EngineState, limits: Load) -> Load:
    """The engine's load if the job started now.

    The fields that are expensive to compute are left at 0 if `limits` does not limit them.
    """
    cached, shared, _ = engine.cache.match(job)
    work_s = engine.added_s(job, cached)
    spares_sessions = limits.evicted_session_tokens < math.inf
    kv_tokens = 0.0
    if limits.kv_tokens < math.inf:
        kv_line = engine.kv_line(job, shared, produced=0)
        kv_tokens = engine.kv.peak_tokens_with(kv_line, limits.kv_tokens)
    return Load(
        evicted_session_tokens=evicted_session_tokens(job, engine) if spares_sessions else 0,
        sequences=engine.sequences + job.sequences,
        slowdown=_slowdown(engine, work_s),
        prefill_s=_queued_prefill_s(job, engine, cached),
        prefills=_concurrent_prefills(job, engine, work_s) if limits.prefills < math.inf else 0,
        kv_tokens=kv_tokens,
        context_tokens=engine.context_tokens + job.choices * job.prompt_tokens,
    )


def _protects_sessions_from(job: Job, engine: EngineState) -> bool:
    """Whether the job must wait rather than evict an active session's history from this engine."""
    if not engine.cache_value.is_worth_protecting(engine.refill_s, engine.now_s):
        return False
    hit = engine.cache.match(job)
    if is_resident(job, hit.cached_tokens, hit.shared_tokens):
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
    cache, cached = engine.cache, engine.cache.match(job).cached_tokens
    needed = job.prompt_tokens - cached + _SESSION_HEADROOM * engine.calibration.cache_tokens
    missing = needed - (engine.idle_room_tokens - cache.idle_tokens)
    # A session is active if one of its turns is running, or if its last turn ended so recently that
    # we still expect another. Either way, its next turn will need its prefix cached.
    are_turns = (row.cache_leaf and row.job.state.history_tokens for row in engine.jobs.values())
    if missing <= 0 or not (cache.leased(engine.now_s) or any(are_turns)):
        return 0
    return missing - cache.unleased_tokens(missing, engine.now_s)


def _slowdown(engine: EngineState, work_s: float) -> float:
    """How much the running batch slows a step: (step time - empty step time) / empty step time.

    The step time here is the model's, with each job's prefill spread over its output tokens. The
    higher the slowdown, the less throughput one more job adds, while it slows all the others. The
    result is 0 unless `work_s`, the new job's engine time, is far above that of the running jobs.
    """
    count = len(engine.jobs)
    if not count or work_s <= _COSTLY_FACTOR * math.exp(engine.log_work / count):
        return 0.0
    base_s = engine.step_model.terms.base_s
    added_per_sequence_s = engine.work_s / max(1, engine.expected_tokens + engine.overrun_tokens)
    slowdown = added_per_sequence_s * engine.sequences / base_s
    if engine.capacity.size_unknown:
        # A router spreads the running jobs over several engines, which the step-time model may not
        # have learned yet. So cap the modelled slowdown at the measured one.
        slowdown = max(0.0, min(slowdown, engine.meter.step_s / base_s - 1))
    # Holding a job back helps only if it needs more engine time than the running jobs do. So
    # multiply the step slowdown by 0 for an average job, rising towards 1 for a far costlier one.
    return slowdown * math.sqrt(max(0.0, 1 - engine.work_s / count / work_s))


def _queued_prefill_s(job: Job, engine: EngineState, cached_tokens: int) -> float:
    """The queued prefill time inside the engine, to compare with its limit for this job.

    The longest queued prefill counts as no longer than this job's own. So a short prompt may queue
    behind one long prompt, while a second long prompt has to wait in the gateway.
    """
    if not (queued_s := [row.prefill.seconds for row in engine.queued_prefills()]):
        return 0.0
    longest_s = max(queued_s)
    return sum(queued_s) - longest_s + min(longest_s, engine.prefill_s(job, cached_tokens))


def _concurrent_prefills(job: Job, engine: EngineState, work_s: float) -> int:
    """How many prompts of about the job's length would be in prefill if the job started now.

    Return 0 for a cheap or unstreamed job, since the AIMD limit does not apply to those.
    """
    is_cheap = work_s * len(engine.jobs) < _CHEAP_SHARE * engine.work_s
    if is_cheap or not job.streamed:
        return 0
    return 1 + count_prefills(job, engine.timed_prefills(), engine.now_s)[0]
