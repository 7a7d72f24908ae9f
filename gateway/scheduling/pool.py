"""The jobs that wait for one set of engines: which of them is next, and where it can start."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from gateway.scheduling import admission, background
from gateway.scheduling.backlog import Backlog
from gateway.scheduling.claims import LOWER_CLASSES, WHOLE_CLASS, Claim, Claims
from gateway.scheduling.cost import CostModel
from gateway.scheduling.engine.state import EngineState
from gateway.scheduling.fair_share import Account, FairQueue
from gateway.scheduling.job import Job, Progress, Wait
from gateway.scheduling.placement import SHORTLIST_ENGINES, Placement
from gateway.scheduling.policy import Policy
from gateway.scheduling.sessions import IDLE_MEMORY_COST, SessionTracker

# A round gives up on a class once this many of its jobs have found no room, to bound its CPU time.
_MAX_HELD_JOBS = 16
# After each completed answer, this many waiting jobs get a new length prediction.
_REPRICED_PER_ANSWER = 8


class EnginePool:
    """The engines of a model, and its waiting jobs by priority class and tenant."""

    def __init__(self, policy: Policy, sessions: SessionTracker, claims: Claims) -> None:
        self.classes: dict[int, FairQueue] = {}  # By priority.
        self.costs = CostModel(policy.as_printed)
        self.placement = Placement(sessions)
        self.last_interactive_s = -math.inf  # When an interactive job last came, on any replica.
        self._policy = policy
        self._sessions = sessions
        self._claims = claims
        self._costs_updated_s = -math.inf
        # Held jobs whose length prediction is current. Each completed answer clears it.
        self._freshly_priced: set[Job] = set()

    def set_engines(self, engines: Sequence[EngineState]) -> None:
        self.placement.set_engines(engines)
        self._costs_updated_s = -math.inf

    def waiting(self, priority: float = math.inf) -> int:
        """The number of waiting jobs in this class and the higher ones."""
        return sum(queue.size for level, queue in self.classes.items() if level <= priority)

    def backlogs(self, priority: float = math.inf) -> list[Backlog]:
        """The backlogs that have jobs, in this class and the higher ones."""
        queues = (queue for level, queue in self.classes.items() if level <= priority)
        return [account.backlog for queue in queues for account in queue.waiting.values()]

    def advance(self, now_s: float) -> None:
        """Update the engines and the cost model: once a step, and less often in a large fleet."""
        engines = self.placement.engines
        interval_steps = math.ceil(len(engines) / SHORTLIST_ENGINES)
        if now_s - self._costs_updated_s >= interval_steps * self.costs.step_s:
            for engine in engines:
                engine.advance(now_s)
                if len(engines) > 1 and engine.meter.step_s > self.costs.step_s:
                    engine.probe_if_idle()
            self.costs.update(engines)
            self._costs_updated_s = now_s

    def account(self, job: Job, now_s: float) -> tuple[FairQueue, Account]:
        """The queue of the job's class, and its tenant's account there."""
        if job.priority not in self.classes:
            # Background work is served FCFS: its sender has grouped it by prefix, and waits for all.
            policy = replace(self._policy, name="fcfs") if job.background else self._policy
            self.classes[job.priority] = FairQueue(partial(Backlog, policy, self.costs))
        queue = self.classes[job.priority]
        return queue, queue.account(job.tenant, now_s)

    def find_cache_hit(self, job: Job) -> None:
        """Note in the job's state the best prefix cache hit that any shortlisted engine offers."""
        if job.prefix.keys:
            matches = (engine.cache.match(job) for engine in self.placement.shortlist(job))
            job.state.cached_tokens, job.state.shared_tokens, _ = max(matches, default=(0, 0, 0))

    def note_answer(self, backlog: Backlog) -> None:
        """Reprice a few waiting jobs, since the length predictor has just learned from an answer."""
        self._freshly_priced.clear()
        for job in backlog.sample(_REPRICED_PER_ANSWER):
            self._reprice(job, backlog)

    def remove(self, job: Job, queue: FairQueue, account: Account) -> None:
        queue.remove(job, account)
        self._freshly_priced.discard(job)

    def candidates(self, queue: FairQueue, now_s: float) -> Iterator[tuple[Claim, Job]]:
        """Yield one class's jobs in order. The caller must try to start each before the next."""
        held: set[Job] = set()
        exhausted: set[Account] = set()
        while len(held) < _MAX_HELD_JOBS and (account := queue.next_account(exhausted)):
            backlog = account.backlog
            backlog.advance(now_s)
            if backlog.parked and not held:
                self._unpark_oldest(backlog, now_s)
            if not (job := backlog.head(skipped=held)):
                exhausted.add(account)
                continue
            if job not in self._freshly_priced:
                self._reprice(job, backlog)
            yield queue.claim(job, account, now_s), job
            if job.state.engine or job in backlog.parked:
                continue
            held.add(job)
            self._freshly_priced.add(job)
            if self._all_are_reserved(job.priority, WHOLE_CLASS):
                return
            if self._all_are_reserved(job.priority, backlog.aged_rank(job)):
                exhausted.add(account)  # Its later jobs rank worse, but another tenant's may not.

    def find_engine(self, job: Job, now_s: float, claim: Claim | None) -> EngineState | None:
        """The best engine that has room. If none has, a job with a `claim` reserves one."""
        _, account = self.account(job, now_s)
        # A job with no claim has only just arrived, so it passes no reservation.
        rank = account.backlog.aged_rank(job) if claim else math.inf
        waits: dict[EngineState, Wait] = {}
        for engine in self.placement.rank(job, now_s):
            engine.advance(now_s)
            if self._claims.is_reserved(engine.name, job.priority, rank) or (
                claim and self._claims.is_claimed_remotely(engine.name, claim)
            ):
                waits[engine] = Wait.ORDER
            elif wait := self._test_room(job, engine, account.backlog):
                waits[engine] = wait
            else:
                return engine
        if waits:
            self._hold(job, account, waits, claim, rank)
        return None

    def start(self, job: Job, engine: EngineState, now_s: float) -> None:
        engine.advance(now_s)
        queue, account = self.account(job, now_s)
        queue.charge_start(job, account)
        if job in account.backlog.rows:
            self.remove(job, queue, account)
        job.progress = Progress()
        job.state.cached_tokens = engine.start(job)
        job.state.engine, job.state.started_s = engine.name, now_s
        self.placement.note_start(job, engine)
        if self._must_yield(job, now_s):
            background.charge_pace(job, engine, self._policy)

    def set_lease(self, job: Job, now_s: float, is_kept: bool) -> None:
        """Extend or end the lease on a waiting turn's history, on the engine of its last turn."""
        if job.state.history_tokens and (home := self.placement.by_name.get(job.state.home or "")):
            home.cache.set_lease(job, now_s + worth_caching_s(job, home) if is_kept else -math.inf)

    def _test_room(self, job: Job, engine: EngineState, backlog: Backlog) -> Wait | None:
        """Why the engine has no room for the job, or None if it has."""
        # Holding a costly job for step time helps only if cheaper jobs can then overtake it.
        may_hold = backlog.policy.orders_by_cost and not backlog.aging.is_fcfs
        waiting = self.waiting(job.priority) / self.costs.engines if may_hold else math.inf
        limits = admission.limits_for(job, engine, waiting, self._spares_sessions(job, backlog))
        # An engine that needs a probe takes any job, since what we know of its speed is stale.
        if self._must_yield(job, engine.now_s) and not engine.needs_probe:
            return Wait.GOALS if background.is_blocked(job, engine, limits, self._policy) else None
        return admission.blocked_by(admission.load_with(job, engine, limits), limits)

    def _hold(
        self,
        job: Job,
        account: Account,
        waits: dict[EngineState, Wait],
        claim: Claim | None,
        rank: float,
    ) -> None:
        """Note why a job could not start, and reserve what it waits for. `waits` is best first."""
        wanted = [engine for engine, wait in waits.items() if wait != Wait.SESSIONS]
        best = next((engine for engine in wanted if waits[engine] != Wait.ORDER), None)
        if best or not wanted:
            job.state.held_by = waits[best] if best else Wait.SESSIONS
        if not claim:
            return
        if not wanted:
            # It would evict a session on every engine. Park it, so that it blocks no other job.
            account.backlog.set_parked(job, True)
            self._freshly_priced.discard(job)
            self.set_lease(job, 0, is_kept=False)
        for engine in wanted:
            self._claims.reserve(engine.name, claim, LOWER_CLASSES)
        if best:
            # Cheaper jobs may still pass if this one is held only for step time, or if its tenant's
            # last job failed: it would be a waste to empty an engine for a job that it then rejects.
            cheaper_may_pass = waits[best] == Wait.STEP_TIME or not account.last_job_completed
            self._claims.reserve(best.name, claim, rank if cheaper_may_pass else WHOLE_CLASS)
            if waits[best] == Wait.MEMORY:
                best.calibration.has_held_a_job = True
            if waits[best] in (Wait.MEMORY, Wait.SLOTS) and not job.background:
                self._claims.short_of_room.add(best.name)

    def _must_yield(self, job: Job, now_s: float) -> bool:
        """Whether the job is background work while interactive jobs are about."""
        return job.background and now_s - self.last_interactive_s < background.INTERACTIVE_TIMEOUT_S

    def _spares_sessions(self, job: Job, backlog: Backlog) -> bool:
        """Whether the job is of a kind that waits rather than evict an active session."""
        is_large = backlog.policy.protects_sessions and self._sessions.is_session_sized(job)
        return is_large and not backlog.has_waited_too_long(job)

    def _unpark_oldest(self, backlog: Backlog, now_s: float) -> None:
        """Return the oldest parked job to the order, once sessions no longer block it everywhere."""
        job = min(backlog.parked, key=lambda parked: parked.state.number)
        waits = (
            self._test_room(job, engine, backlog) for engine in self.placement.rank(job, now_s)
        )
        if any(wait != Wait.SESSIONS for wait in waits):
            backlog.set_parked(job, False)

    def _all_are_reserved(self, priority: int, rank: float) -> bool:
        engines = (engine for engine in self.placement.in_rotation if engine.open)
        return all(self._claims.is_reserved(engine.name, priority, rank) for engine in engines)

    def _reprice(self, job: Job, backlog: Backlog) -> None:
        if job.reforecast:
            job.forecast = job.reforecast()
        self.find_cache_hit(job)
        backlog.reprice(job)


def worth_caching_s(job: Job, engine: EngineState) -> float:
    """For how long the job's prompt may lie idle in the cache, if that saves prefilling it again."""
    tokens = max(1, job.prompt_tokens)
    miss_per_token_s = engine.step_model.prefill_s(0, tokens, tokens) / tokens
    return engine.calibration.cache_tokens * miss_per_token_s / IDLE_MEMORY_COST
