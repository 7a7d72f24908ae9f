"""Lets background work use only what interactive jobs leave of an engine.

While there is interactive traffic, a background job passes the usual test of room with tighter
limits, and its reason for waiting is `Wait.GOALS` whichever limit it fails. The starts are also
paced, even on an idle engine, by a token bucket that holds seconds of engine time. A background job
is preempted if it gets in the way. With no interactive traffic it has the usual limits. None of
this ever applies to an interactive class.
"""

import math

from gateway.scheduling import admission
from gateway.scheduling.admission import NO_LIMITS, Load
from gateway.scheduling.engine.state import EngineState
from gateway.scheduling.job import Job, Wait
from gateway.scheduling.policy import Policy

# For this many seconds after an interactive job arrives, more of them are expected.
INTERACTIVE_TIMEOUT_S = 60
# Background work may fill this share of the KV budget and the slots. The rest is for new arrivals.
_CAPACITY_SHARE = 0.85
# The forecast TPOT must stay under this share of its SLO, since forecasts err.
_TPOT_SLO_SHARE = 0.92
# We preempt once a TTFT is forecast at this share of its SLO, since preempting takes time too.
_TTFT_SLO_SHARE = 0.85
# Each prefill stalls the decoding of other jobs, which affects a short answer's mean TPOT most. We
# leave enough headroom for an answer of this many tokens to meet the TPOT SLO.
_SHORT_ANSWER_TOKENS = 50
# With no TPOT SLO, background work is limited so that it makes interactive jobs slower by this
# share on average.
_DEFAULT_SLOWDOWN = 1 / 4
# With no TPOT SLO, a token bucket caps how much background jobs lengthen the steps on average. At
# any one moment they may lengthen them by this multiple of that average.
_PEAK_OVER_MEAN = 2
# Background work may always add this fraction of the empty-batch step time to each step, even if
# the engine is too slow to meet the TPOT SLO at all.
_MIN_SLOWDOWN = 1 / 16


def blocked_by(job: Job, engine: EngineState, limits: Load, policy: Policy) -> Wait | None:
    """Why a background job must wait, or None if it can start on the engine.

    `limits` are the engine's ordinary limits on load. This function tightens them.
    """
    limits = limits._replace(
        evicted_session_tokens=0,
        sequences=_CAPACITY_SHARE * limits.sequences,
        prefill_s=0,
        kv_tokens=_CAPACITY_SHARE * limits.kv_tokens,
        step_s=_max_step_s(engine, policy),
        pacing_s=0,
    )
    load = admission.load_with(job, engine, limits)._replace(
        step_s=_step_s_with(job, engine, policy), pacing_s=engine.paced_until_s - engine.now_s
    )
    wait = admission.blocked_by(load, limits)
    # A job that waits to spare a session's cache is set aside, and later jobs pass it. Background
    # jobs must stay FCFS, so report a reason that keeps their place.
    return Wait.GOALS if wait == Wait.SESSIONS else wait


def charge_pace(job: Job, engine: EngineState, policy: Policy) -> None:
    """Take a starting job's work out of the engine's token bucket.

    The bucket refills at the share of each step that background work may use. Without it, prefills
    in a row would stall short answers, although the mean TPOT met its SLO. A job that is aborted or
    preempted gets no refund.
    """
    base_s, row = engine.step_model.terms.base_s, engine.jobs[job]
    allowed_s = policy.tpot_goal_s - base_s if policy.tpot_goal_s else _DEFAULT_SLOWDOWN * base_s
    allowed_s = max(allowed_s, _MIN_SLOWDOWN * base_s)
    row.pacing_factor = max(engine.meter.step_s, base_s + allowed_s) / allowed_s
    # The token bucket saves up at most this job's own work while it is unused, so that background
    # jobs cannot start in a burst.
    engine.paced_until_s = max(engine.paced_until_s, engine.now_s - row.work_s)
    engine.paced_until_s += row.work_s * row.pacing_factor


def correct_pace(job: Job, engine: EngineState, output_tokens: int) -> None:
    """As a job completes, charge the token bucket for its real work in place of the predicted."""
    if (row := engine.jobs[job]).pacing_factor:
        answer_s = engine.step_model.answer_s(job, output_tokens, output_tokens**2)
        engine.paced_until_s += (row.prefill.seconds + answer_s - row.work_s) * row.pacing_factor


def in_the_way(engine: EngineState, policy: Policy) -> list[Job]:
    """The background jobs that hinder interactive jobs on the engine. The caller preempts one."""
    background = [job for job in engine.jobs if job.background]
    if sum(job.sequences for job in background) == engine.sequences:
        return []
    queued = engine.queued_prefills()
    prefilling = [row.job for row in queued if row.job.background]
    interactive = [row for row in queued if not row.job.background]
    ttfts_s = [row.prefill.due_s - row.job.state.arrival_s for row in interactive]
    # Check whether the next step would overflow the KV budget, or an interactive job would miss the
    # TTFT SLO. A TTFT is mostly queued prefill time, so `Load.prefill_s` stands for it here.
    # Background work is blamed for a TTFT only if a background job is prefilling.
    ttft_s = max(ttfts_s, default=0) if prefilling else 0
    load = Load(prefill_s=ttft_s, kv_tokens=engine.kv.next_step_tokens)
    max_ttft_s = _TTFT_SLO_SHARE * (policy.ttft_goal_s or math.inf)
    limits = NO_LIMITS._replace(prefill_s=max_ttft_s, kv_tokens=engine.budget_tokens)
    if not (wait := admission.blocked_by(load, limits)):
        return []
    return prefilling if wait == Wait.PREFILL else background


def _max_step_s(engine: EngineState, policy: Policy) -> float:
    if policy.tpot_goal_s:
        return _TPOT_SLO_SHARE * policy.tpot_goal_s
    return engine.step_model.terms.base_s * (1 + _PEAK_OVER_MEAN * _DEFAULT_SLOWDOWN)


def _step_s_with(job: Job, engine: EngineState, policy: Policy) -> float:
    """The TPOT that the engine is forecast to have if a background job starts now.

    Each job's prefill time is amortised over its output tokens. With a TPOT SLO, the load of all
    running jobs counts. Without one, only the background jobs' load does.
    """
    model = engine.step_model
    forecast_s = current_s = prefill_variance = 0.0
    for other, row in engine.jobs.items():
        if policy.tpot_goal_s or other.background:
            context = other.choices * other.prompt_tokens + other.sequences * engine.produced(other)
            current_s += model.decode_s(other.sequences, context)
            current_s += row.prefill.seconds / other.forecast.mean
            forecast_s += row.work_s / other.forecast.mean
            prefill_variance += row.prefill.seconds**2 / other.forecast.mean
    # Answers may have outgrown their predicted lengths. So take the larger of two step times: one
    # from the predictions, and one from the context lengths that the jobs have now.
    step_s = model.terms.base_s + max(forecast_s, current_s)
    if policy.tpot_goal_s:
        step_s += model.decode_s(engine.remote_sequences, engine.kv.remote_tokens)
        step_s += math.sqrt(prefill_variance / _SHORT_ANSWER_TOKENS)
    # The new job's own load counts only if other background jobs are running. Otherwise a job that
    # is too large for the SLO by itself could never start.
    if any(other.background for other in engine.jobs):
        step_s += engine.added_s(job, engine.cache.match(job).cached_tokens) / job.forecast.mean
    return step_s
