"""The scheduler's entry point. The server and the simulator both drive this class.

They report events (`submit`, `finish`, `requeue`), call `step`, and carry out its decisions.
"""

import heapq
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import count, islice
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
# No event tells the scheduler that a prefill has ended. So while jobs wait, it runs about once in
# each engine step, with the interval clamped to this range of seconds.
_MIN_TICK_S, _MAX_TICK_S = 0.005, 0.05
# The polling interval is at least this many seconds times the number of engine pools that have
# waiting jobs. That bounds the CPU use while nothing moves.
_TICK_PER_POOL_S = 0.002
# A round starts at most this many jobs, so that it never holds the server's event loop for long.
_MAX_STARTS_PER_ROUND = 256
# In the duration of one engine step, at most this many engines are checked for jobs to preempt.
# That bounds the CPU cost in a large fleet.
_PREEMPTION_CHECKS_PER_STEP = 8


class Decisions(NamedTuple):
    """What the caller of `Scheduler.step` must do."""

    start: list[Job]  # Send each to `Scheduler.engine_of(job)`, in this order.
    # Reject these, since they will miss their deadlines. Each stays in its queue until the caller
    # passes it to `finish`.
    refuse: list[Job]
    preempt: list[Job]  # Abort each on its engine. They are back in their backlogs already.
    wake_at_s: float  # Call `step` again at this time, or sooner after any event.


class Scheduler:
    """Holds every job from `submit` to `finish`, either in one backlog or on one engine."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.pools: dict[str, EnginePool] = {}  # By model. Models on the same engines share one.
        self.sessions = SessionTracker()
        self.claims = Claims()
        self.observing = False  # With --observe, every job starts at once on its best engine.
        self._engine_of: dict[Job, EngineState] = {}
        self._preemptible: dict[Job, EngineState] = {}  # Running jobs that may have to make way.
        self._numbers = count()
        self._next_preemption_check_s = 0.0

    @property
    def waiting(self) -> int:
        return sum(pool.waiting() for pool in self._pools())

    @property
    def may_preempt(self) -> bool:
        """Whether a running job could be preempted, so `step` is needed even with no queue."""
        return bool(self._preemptible)

    def set_engines(self, by_model: Mapping[str, Sequence[EngineState]], now_s: float) -> None:
        """Say which engines serve each model. The jobs of a model that has none keep waiting."""
        old_pools, waiting = self.pools, self.waiting_jobs()
        by_engines: dict[tuple[EngineState, ...], EnginePool] = {}
        self.pools = {}
        for model in dict.fromkeys([*by_model, *(job.model for job in waiting)]):
            if (engines := tuple(by_model.get(model, ()))) not in by_engines:
                # Reuse the model's old pool, which has its tenants' usage so far. If the models of
                # one pool now run on different engines, the first of them keeps the pool.
                pool = old_pools.get(model)
                can_reuse = pool and pool not in by_engines.values()
                by_engines[engines] = pool if pool and can_reuse else self._pool(model)
                by_engines[engines].set_engines(engines)
            self.pools[model] = by_engines[engines]
        for job in waiting:
            if self.pools[job.model] is not old_pools[job.model]:
                old_pools[job.model].remove(job, now_s)
                self.pools[job.model].add(job, now_s)

    def waiting_jobs(self) -> list[Job]:
        return [job for pool in self._pools() for each in pool.backlogs() for job in each.jobs]

    def engine_of(self, job: Job) -> EngineState | None:
        """The engine that a job runs on, or None if it waits or has ended."""
        return self._engine_of.get(job)

    def submit(self, job: Job, now_s: float, at_once: bool = False) -> None:
        """Queue a new job.

        With `at_once`, start it now if an engine has room and no job is ahead of it. That ignores
        the jobs that wait on other gateway replicas, so use it only when this gateway is the only
        one.
        """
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
        pool.renew_lease(job, now_s)
        queue.add(job, account, is_new=True)

    def step(self, now_s: float) -> Decisions:
        """Start every waiting job that fits, and list the jobs to refuse and to preempt.

        Waiting jobs are refused if they will miss their deadlines.
        """
        self.claims.clear()
        pools = [pool for pool in self._pools() if pool.waiting()]
        # To reproduce the results of arXiv 2508.06133, a round must start every job that fits.
        max_starts = None if self.policy.as_printed else _MAX_STARTS_PER_ROUND
        started = list(islice(self._start_jobs(pools, now_s), max_starts))
        backlogs = [] if self.observing else [each for pool in pools for each in pool.backlogs()]
        late = [job for backlog in backlogs for job in backlog.late if job in backlog.rows]
        step_s = min((pool.costs.step_s for pool in self._pools()), default=_MAX_TICK_S)
        preempted = [] if self.observing else self._preempt_jobs(now_s, step_s)
        tick_s = max(_MIN_TICK_S, min(step_s, _MAX_TICK_S), len(pools) * _TICK_PER_POOL_S)
        if preempted or len(started) == max_starts:
            tick_s = _MIN_TICK_S
        wake_at_s = now_s + tick_s if self.waiting or self.may_preempt else math.inf
        return Decisions([job for job in started if job.state.engine], late, preempted, wake_at_s)

    def requeue(self, job: Job, now_s: float, has_failed: bool = False) -> None:
        """Return a running job to its place in the backlog, at no charge to its tenant."""
        if has_failed:
            job.state.failed_on = job.state.engine
        self._forget_assignment(job, now_s).finish(job)
        pool = self._pool(job.model)
        queue, account = pool.account(job, now_s)
        queue.charge_end(job, account, 0.0)
        pool.add(job, now_s)

    def finish(self, job: Job, now_s: float, output_tokens: int | None = None) -> None:
        """End a job, waiting or running. Pass `output_tokens` per sequence only if it completed."""
        pool = self._pool(job.model)
        queue, account = pool.account(job, now_s)
        if job in self._engine_of:
            engine = self._forget_assignment(job, now_s)
            actual_s = pool.costs.actual_s(job, output_tokens or engine.produced(job))
            if output_tokens is None:
                # The engine may have rejected the job at once. So charge the job's tenant no more
                # engine time than the job ran for.
                actual_s = min(actual_s, now_s - job.state.started_s)
                engine.finish(job)
            else:
                background.correct_pace(job, engine, output_tokens)
                engine.finish(job, output_tokens, self._end_turn(job, engine, now_s))
                pool.note_answer(account.backlog)
            pool.placement.rotate(engine)
            queue.charge_end(job, account, actual_s)
            account.last_job_completed = output_tokens is not None
        elif job in account.backlog.rows:
            pool.remove(job, now_s)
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

    def _start_jobs(self, pools: list[EnginePool], now_s: float) -> Iterator[Job]:
        queues = []
        for pool in pools:
            if any(engine.open for engine in pool.placement.engines):
                pool.advance(now_s)
                queues += [pool.candidates(queue, now_s) for queue in pool.classes.values()]
        # Several priority classes or engine pools can want the same engine. So merge their queues,
        # and always try the job that comes first across all of them.
        for claim, job in heapq.merge(*queues, key=lambda claim_and_job: claim_and_job[0]):
            if self._try_to_start(job, now_s, claim):
                yield job
        for pool in pools:
            pool.placement.rotate()

    def _try_to_start(self, job: Job, now_s: float, claim: Claim | None) -> bool:
        pool = self.pools[job.model]
        if self.observing:
            engine = next(iter(pool.placement.rank(job, now_s)), None)
        else:
            engine = pool.find_engine(job, now_s, claim)
        if engine:
            pool.start(job, engine, now_s)
            self._engine_of[job] = engine
            if job.background or self.policy.optimistic:
                self._preemptible[job] = engine
        return engine is not None

    def _preempt_jobs(self, now_s: float, step_s: float) -> list[Job]:
        # Checks are spaced out to save CPU. An optimistic policy leaves no KV headroom, so it needs
        # a check for overflow in every round.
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
                    # Preempting one job may have freed enough room for the interactive job that
                    # waits. The next admission round will tell.
                    break
        return preempted

    def _background_victim(self, engine: EngineState) -> Job | None:
        """The newest background job whose memory, slot or prefill holds up an interactive job."""
        if engine.name in self.claims.short_of_room:
            jobs = [job for job in engine.jobs if job.background]
        else:
            jobs = background.in_the_way(engine, self.policy)
        return next((job for job in reversed(jobs) if self._can_preempt(job, engine)), None)

    def _a_min_victim(self, engine: EngineState) -> Job | None:
        """If the next step would overflow the KV cache, the job with the shortest predicted output.

        This applies only under the optimistic policy, which arXiv 2508.06133 calls A_min.
        """

        def estimate(job: Job) -> int:
            streamed = job.progress.tokens // job.sequences
            return max(job.forecast.low, job.state.preempted_tokens, streamed)

        if not self.policy.optimistic:
            return None
        if len(engine.jobs) <= 1 or engine.kv.next_step_tokens <= engine.budget_tokens:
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

    def _pools(self) -> Iterable[EnginePool]:
        """Each pool once, though it may serve many models."""
        return dict.fromkeys(self.pools.values())

    def _pool(self, model: str) -> EnginePool:
        if model not in self.pools:
            self.pools[model] = EnginePool(self.policy, self.sessions, self.claims)
        return self.pools[model]

    def _forget_assignment(self, job: Job, now_s: float) -> EngineState:
        """Return the engine that a running job was on. The caller must call its `finish` next."""
        engine, job.state.engine = self._engine_of.pop(job), None
        self._preemptible.pop(job, None)
        engine.advance(now_s)
        return engine

    def _end_turn(self, job: Job, engine: EngineState, ended_s: float) -> float:
        """Remember a completed job, so that the next turn of its session can be recognised.

        Return for how many seconds its cached prompt and answer should be protected from eviction.
        """
        if job.background:
            return 0.0
        self.sessions.note_completed(job, engine.name, ended_s)
        return self.sessions.lease_s(job, worth_caching_s(job, engine))

    def _find_engine(self, job: Job, name: str, now_s: float) -> EngineState | None:
        """The named engine, advanced to `now_s`, or None if we do not list it for the model."""
        pool = self.pools.get(job.model)
        if pool and (engine := pool.placement.by_name.get(name)):
            pool.advance(now_s)
            engine.advance(now_s)
            return engine
        return None
