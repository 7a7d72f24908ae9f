"""The scheduler's entry point. The server and the simulator both drive this class.

They report events (`submit`, `finish`, `requeue`), call `step`, and carry out its decisions.
"""

import heapq
import math
from collections.abc import Mapping, Sequence
from itertools import count
from operator import itemgetter
from typing import NamedTuple

from gateway.scheduling import background
from gateway.scheduling.claims import Claim, Claims
from gateway.scheduling.engine.state import EngineState
from gateway.scheduling.job import Job, Wait
from gateway.scheduling.policy import Policy
from gateway.scheduling.pool import EnginePool, worth_caching_s
from gateway.scheduling.sessions import SessionTracker

# A job is preempted at most this many times, so that it ends some time.
_MAX_PREEMPTIONS = 2
# Room also opens with no event, as prefills end. So we look again about once a step, within these.
_MIN_TICK_S, _MAX_TICK_S = 0.005, 0.05
# At most this many engines are checked for preemption in each step's time, to bound the CPU cost.
_PREEMPTION_CHECKS_PER_STEP = 8


class Decisions(NamedTuple):
    """What the caller of `Scheduler.step` must do."""

    start: list[Job]  # Send each to `Scheduler.engine_of(job)`, in this order.
    refuse: list[Job]  # They will miss their deadlines. Each stays queued until it is finished.
    preempt: list[Job]  # Abort each on its engine. They are back in their backlogs already.
    wake_at_s: float  # Call `step` again at this time, or sooner after any event.


class Scheduler:
    """Holds every job from `submit` to `finish`, either in one backlog or on one engine."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.pools: dict[str, EnginePool] = {}  # By model.
        self.sessions = SessionTracker()
        self.claims = Claims()
        self.observing = False  # With --observe, every job starts at once on its best engine.
        self._engine_of: dict[Job, EngineState] = {}
        self._preemptible: dict[Job, EngineState] = {}  # Running jobs that may have to make way.
        self._numbers = count()
        self._next_preemption_check_s = 0.0

    @property
    def waiting(self) -> int:
        return sum(pool.waiting() for pool in self.pools.values())

    @property
    def may_preempt(self) -> bool:
        """Whether `step` has work to do even if no job waits."""
        return bool(self._preemptible)

    def set_engines(self, by_model: Mapping[str, Sequence[EngineState]]) -> None:
        """Say which engines serve each model. The jobs of a model that has none keep waiting."""
        self.pools = {
            model: pool for model, pool in self.pools.items() if model in by_model or pool.waiting()
        }
        for model in [*self.pools, *by_model]:
            self._pool(model).set_engines(by_model.get(model, ()))

    def engine_of(self, job: Job) -> EngineState | None:
        """The engine that a job runs on, or None if it waits or has ended."""
        return self._engine_of.get(job)

    def submit(self, job: Job, now_s: float, at_once: bool = False) -> None:
        """Take a new job. With `at_once`, it starts without a `step` if nothing is in its way."""
        pool, state = self._pool(job.model), job.state
        pool.advance(now_s)
        state.number, state.arrival_s = next(self._numbers), now_s
        if not job.background:
            pool.last_interactive_s = now_s
            state.history_tokens, state.home = self.sessions.recognise(job, now_s)
            state.expected_turns = self.sessions.expected_turns(job)
        pool.find_cache_hit(job)
        queue, account = pool.account(job, now_s)
        queue.drop_idle_credit(account)
        account.backlog.note_arrival(job)
        state.held_by = Wait.ORDER if pool.waiting(job.priority) else None
        if at_once and not state.held_by and self._try_to_start(job, now_s, claim=None):
            return
        pool.set_lease(job, now_s, is_kept=True)
        queue.add(job, account, is_new=True)

    def step(self, now_s: float) -> Decisions:
        """Run one round: start every job that may go, then refuse and preempt."""
        started = self._start_jobs(now_s)
        backlogs = (backlog for pool in self.pools.values() for backlog in pool.backlogs())
        late = [job for backlog in backlogs for job in backlog.late if job in backlog.rows]
        step_s = min((pool.costs.step_s for pool in self.pools.values()), default=_MAX_TICK_S)
        preempted = self._preempt_jobs(now_s, step_s)
        tick_s = math.inf
        if self.waiting or self.may_preempt:
            tick_s = _MIN_TICK_S if preempted else max(_MIN_TICK_S, min(step_s, _MAX_TICK_S))
        started = [job for job in started if job.state.engine]
        return Decisions(started, [] if self.observing else late, preempted, now_s + tick_s)

    def requeue(self, job: Job, now_s: float, has_failed: bool = False) -> None:
        """Put a running job back in its place, free of charge. It avoids an engine that failed it."""
        if has_failed:
            job.state.failed_on = job.state.engine
        self._take_off_engine(job, now_s).finish(job)
        queue, account = self._pool(job.model).account(job, now_s)
        queue.charge_end(job, account, 0.0)
        queue.add(job, account, is_new=False)

    def finish(self, job: Job, now_s: float, output_tokens: int | None = None) -> None:
        """End a job, waiting or running. Pass `output_tokens` per sequence only if it completed."""
        pool = self._pool(job.model)
        queue, account = pool.account(job, now_s)
        if job in self._engine_of:
            engine = self._take_off_engine(job, now_s)
            actual_s = pool.costs.actual_s(job, output_tokens or engine.produced(job))
            if output_tokens is None:
                # The engine may have rejected it at once, so it pays at most for the time it ran.
                actual_s = min(actual_s, now_s - job.state.started_s)
                engine.finish(job)
            else:
                engine.finish(job, output_tokens, self._end_turn(job, engine, now_s))
                pool.note_answer(account.backlog)
            pool.placement.rotate(engine)
            queue.charge_end(job, account, actual_s)
            account.last_job_completed = output_tokens is not None
        elif job in account.backlog.rows:
            pool.remove(job, queue, account)
        else:
            return  # It has ended already, or was never submitted.
        account.backlog.arrivals.note_end()

    def remote_started(self, job: Job, engine_name: str, now_s: float, age_s: float) -> None:
        """Learn that another replica sent a job to an engine, `age_s` ago."""
        if engine := self._find_engine(job, engine_name, now_s):
            job.state.history_tokens, _ = self.sessions.recognise(job, now_s - age_s)
            self.pools[job.model].find_cache_hit(job)
            engine.remote_started(job)

    def remote_finished(
        self, job: Job, engine_name: str, output_tokens: int, now_s: float, age_s: float
    ) -> None:
        """Learn that another replica's job completed, `age_s` ago."""
        if engine := self._find_engine(job, engine_name, now_s):
            lease_s = self._end_turn(job, engine, now_s - age_s)
            engine.remote_finished(job, output_tokens, lease_s - age_s)
            pool = self.pools[job.model]
            if not job.background:
                pool.last_interactive_s = now_s
            queue, account = pool.account(job, now_s)
            queue.charge_remote(job, account, pool.costs.actual_s(job, output_tokens))

    def _start_jobs(self, now_s: float) -> list[Job]:
        self.claims.clear()
        queues = []
        for pool in self.pools.values():
            if pool.waiting() and any(engine.open for engine in pool.placement.engines):
                pool.advance(now_s)
                queues += [pool.candidates(queue, now_s) for queue in pool.classes.values()]
        # Classes and pools compete for the same engines, so the job with the best claim goes next.
        candidates = heapq.merge(*queues, key=itemgetter(0))
        started = [job for claim, job in candidates if self._try_to_start(job, now_s, claim)]
        for pool in self.pools.values():
            pool.placement.rotate()
        return started

    def _try_to_start(self, job: Job, now_s: float, claim: Claim | None) -> bool:
        pool = self.pools[job.model]
        if self.observing:
            engine = next(iter(pool.placement.rank(job, now_s)), None)
        else:
            engine = pool.find_engine(job, now_s, claim)
        if engine:
            pool.start(job, engine, now_s)
            self._engine_of[job] = engine
            if (job.background or self.policy.optimistic) and not self.observing:
                self._preemptible[job] = engine
        return engine is not None

    def _preempt_jobs(self, now_s: float, step_s: float) -> list[Job]:
        # A_min fills the cache to the brim, so it has to be checked at every call.
        if now_s < self._next_preemption_check_s and not self.policy.optimistic:
            return []
        engines, preempted = dict.fromkeys(self._preemptible.values()), []
        self._next_preemption_check_s = now_s + step_s * len(engines) / _PREEMPTION_CHECKS_PER_STEP
        for engine in engines:
            engine.advance(now_s)
            while job := self._background_victim(engine) or self._a_min_victim(engine):
                job.state.preemptions += 1
                self.requeue(job, now_s)
                preempted.append(job)
                if engine.name in self.claims.short_of_room:
                    break  # One may have freed enough room. The next round will tell.
        return preempted

    def _background_victim(self, engine: EngineState) -> Job | None:
        """The newest background job that keeps an interactive job waiting, or slows it."""
        if engine.name in self.claims.short_of_room:
            jobs = [job for job in engine.jobs if job.background]
        else:
            jobs = background.in_the_way(engine, self.policy)
        return next((job for job in reversed(jobs) if self._can_preempt(job, engine)), None)

    def _a_min_victim(self, engine: EngineState) -> Job | None:
        """Under A_min, if the next step would overflow the KV cache: the shortest estimate."""

        def estimate(job: Job) -> int:
            streamed = job.progress.tokens // job.sequences
            return max(job.forecast.low, job.state.preempted_tokens, streamed)

        overflows = len(engine.jobs) > 1 and engine.next_step_tokens() > engine.budget_tokens
        if not (self.policy.optimistic and overflows):
            return None
        jobs = (job for job in engine.jobs if self._can_preempt(job, engine))
        if victim := min(jobs, key=lambda job: (estimate(job), -job.state.number), default=None):
            victim.state.preempted_tokens = estimate(victim)
        return victim

    def _can_preempt(self, job: Job, engine: EngineState) -> bool:
        # llama.cpp does not notice that an unstreamed request was aborted, and keeps its memory.
        can_abort = job.streamed or not engine.capacity.overflow_is_fatal
        is_within_limit = self.policy.as_printed or job.state.preemptions < _MAX_PREEMPTIONS
        return can_abort and is_within_limit and not job.progress.seen

    def _pool(self, model: str) -> EnginePool:
        if model not in self.pools:
            self.pools[model] = EnginePool(self.policy, self.sessions, self.claims)
        return self.pools[model]

    def _take_off_engine(self, job: Job, now_s: float) -> EngineState:
        engine, job.state.engine = self._engine_of.pop(job), None
        self._preemptible.pop(job, None)
        engine.advance(now_s)
        return engine

    def _end_turn(self, job: Job, engine: EngineState, ended_s: float) -> float:
        """Remember a completed job as a session's turn. Return the lease on its history, in s."""
        if job.background:
            return 0.0
        self.sessions.note_completed(job, engine.name, ended_s)
        return self.sessions.lease_s(job, worth_caching_s(job, engine))

    def _find_engine(self, job: Job, name: str, now_s: float) -> EngineState | None:
        """The engine of this name, brought up to `now_s`, if it serves the job's model here too."""
        pool = self.pools.get(job.model)
        if pool and (engine := pool.placement.by_name.get(name)):
            pool.advance(now_s)
            engine.advance(now_s)
            return engine
        return None
