"""The jobs that wait for one set of engines: which of them is next, and where it can start."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from gateway.scheduling import admission, background
from gateway.scheduling.backlog import Backlog
from gateway.scheduling.claims import BEST_RANK, WORST_RANK, Claim, Claims
from gateway.scheduling.cost import CostModel
from gateway.scheduling.engine.prefix_cache import MISS
from gateway.scheduling.engine.state import EngineState
from gateway.scheduling.fair_share import Account, FairQueue
from gateway.scheduling.job import Job, Progress, Wait
from gateway.scheduling.placement import SHORTLIST_ENGINES, Placement
from gateway.scheduling.policy import Policy
from gateway.scheduling.sessions import IDLE_MEMORY_COST, SessionTracker

# An admission round gives up on a priority class once this many of its jobs have found no room, to
# bound the round's CPU time.
_MAX_HELD_JOBS = 16
# After each completed answer, this many waiting jobs get a new length prediction.
_REPRICED_PER_ANSWER = 8


Waits = dict[EngineState, Wait]


class EnginePool:
    """A set of engines, and the jobs that wait for them, by priority class and tenant.

    Models on the same engines, such as LoRA adapters, share one pool and so one order.
    """

    def __init__(self, policy: Policy, sessions: SessionTracker, claims: Claims) -> None:
        self.classes: dict[int, FairQueue] = {}  # By priority.
        self.costs = CostModel(policy.as_printed)
        self.placement = Placement(sessions)
        # When an interactive job last arrived here, or last completed on another replica.
        self.last_interactive_s = -math.inf
        self._policy = policy
        self._sessions = sessions
        self._claims = claims
        self._costs_updated_s = -math.inf
        # The jobs at the heads of queues whose predicted output length is up to date. Each
        # completed answer teaches the length predictor, and so empties this set.
        self._up_to_date: set[Job] = set()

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
        """Bring the engines' states and the cost model up to `now_s`.

        To save CPU, this does nothing if it ran within the last engine step, or longer in a large
        fleet.
        """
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
        """The queue of the job's priority class, and its tenant's fair-share account in it."""
        if job.priority not in self.classes:
            # Background work is served FCFS. The Batch API sends a file's requests sorted by
            # prefix, and only the time to finish all of them matters.
            policy = replace(self._policy, name="fcfs") if job.background else self._policy
            self.classes[job.priority] = FairQueue(partial(Backlog, policy, self.costs))
        queue = self.classes[job.priority]
        return queue, queue.account(job.tenant, now_s)

    def find_cache_hit(self, job: Job) -> None:
        """Note in the job's state the best prefix cache hit that any shortlisted engine offers."""
        if job.prefix.keys:
            hits = (engine.cache.match(job) for engine in self.placement.shortlist(job))
            best = max(hits, default=MISS)
            job.state.cached_tokens = best.cached_tokens
            job.state.shared_tokens = best.shared_tokens

    def note_answer(self, backlog: Backlog) -> None:
        """Predict the output lengths of a few waiting jobs again, and update their costs.

        Call this after an answer completes, since the length predictor has learned from it.
        """
        self._up_to_date.clear()
        for job in backlog.sample(_REPRICED_PER_ANSWER):
            self._reprice(job, backlog)

    def add(self, job: Job, now_s: float) -> None:
        """Queue a job that arrived earlier. It gets the place that its arrival time gives it."""
        queue, account = self.account(job, now_s)
        queue.add(job, account, is_new=False)

    def remove(self, job: Job, now_s: float) -> None:
        queue, account = self.account(job, now_s)
        queue.remove(job, account)
        self._up_to_date.discard(job)

    def candidates(self, queue: FairQueue, now_s: float) -> Iterator[tuple[Claim, Job]]:
        """Yield one priority class's waiting jobs, in the order in which they should start.

        The caller must try to start each job before it asks for the next, because a job that cannot
        start reserves an engine. This stops once every engine is reserved.
        """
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
            if job not in self._up_to_date:
                self._reprice(job, backlog)
            yield queue.claim(job, account, now_s), job
            # The caller has now started the job, or set it aside to wait for prefix cache room, or
            # left it in the queue. Only the last case can block later jobs.
            if job.state.engine or job in backlog.parked:
                self._up_to_date.discard(job)
                continue
            held.add(job)
            self._up_to_date.add(job)
            if self._all_are_reserved(job.priority, BEST_RANK):
                # Every engine is reserved for an earlier job, so no later job of this priority can
                # start. Those keep `Wait.ORDER` as their reason for waiting.
                return
            if self._all_are_reserved(job.priority, backlog.aged_rank(job)):
                # This tenant's remaining jobs rank worse than the blocked one, so skip the tenant
                # for the rest of this round.
                exhausted.add(account)

    def find_engine(self, job: Job, now_s: float, claim: Claim | None) -> EngineState | None:
        """The best engine that has room for a job, or None. A new arrival has no `claim` yet.

        If no engine has room, the reason goes into the job's state, and a job with a claim reserves
        the engine that it waits for.
        """
        _, account = self.account(job, now_s)
        # A new arrival ranks last, so it cannot use an engine that a waiting job has reserved.
        rank = account.backlog.aged_rank(job) if claim else WORST_RANK
        # Why the job could not start on each engine. The preferred engine comes first.
        waits: dict[EngineState, Wait] = {}
        for engine in self.placement.rank(job, now_s):
            engine.advance(now_s)
            is_reserved = self._claims.is_reserved(engine.name, job.priority, rank)
            if is_reserved or (claim and self._claims.is_claimed_remotely(engine.name, claim)):
                waits[engine] = Wait.ORDER
            elif wait := self._test_room(job, engine, account.backlog):
                waits[engine] = wait
            else:
                return engine
        if waits:
            self._hold(job, account, waits, claim)
        return None

    def start(self, job: Job, engine: EngineState, now_s: float) -> None:
        engine.advance(now_s)
        queue, account = self.account(job, now_s)
        queue.charge_start(job, account)
        if job in account.backlog.rows:
            self.remove(job, now_s)
        job.progress = Progress()
        job.state.cached_tokens = engine.start(job)
        job.state.engine, job.state.started_s = engine.name, now_s
        self.placement.note_start(job, engine)
        if self._must_yield(job, engine):
            background.charge_pace(job, engine, self._policy)

    def renew_lease(self, job: Job, now_s: float) -> None:
        """Keep a waiting turn's cached history safe from new sessions, for a time from `now_s`."""
        if home := self._home_engine(job):
            home.cache.set_lease(job, now_s + worth_caching_s(job, home))

    def _drop_lease(self, job: Job) -> None:
        if home := self._home_engine(job):
            home.cache.set_lease(job, until_s=-math.inf)

    def _home_engine(self, job: Job) -> EngineState | None:
        """The engine that served the previous turn of the job's session, if there was one."""
        return self.placement.by_name.get(job.state.home or "")

    def _test_room(self, job: Job, engine: EngineState, backlog: Backlog) -> Wait | None:
        """Why the engine has no room for the job, or None if it has."""
        # Delaying a costly job to keep the TPOT low helps only if cheaper jobs can overtake it.
        may_hold = backlog.policy.orders_by_cost and not backlog.aging.is_fcfs
        queue_length = self.waiting(job.priority) / self.costs.engines if may_hold else math.inf
        limits = admission.limits_for(job, engine, queue_length, self._may_be_parked(job, backlog))
        # If our estimate of the engine's speed is stale, skip the stricter limits for background
        # work, so that the job can run and refresh the estimate.
        if self._must_yield(job, engine) and not engine.needs_probe:
            return background.blocked_by(job, engine, limits, self._policy)
        return admission.blocked_by(admission.load_with(job, engine, limits), limits)

    def _hold(self, job: Job, account: Account, waits: Waits, claim: Claim | None) -> None:
        """Record why a job could not start on any engine.

        A queued job, which has a `claim`, also reserves an engine. If active sessions block it on
        every engine, it is instead set aside until the prefix cache has room.
        """
        wanted = [engine for engine, wait in waits.items() if wait != Wait.SESSIONS]
        best = next((engine for engine in wanted if waits[engine] != Wait.ORDER), None)
        if best:
            job.state.held_by = Wait.GOALS if self._must_yield(job, best) else waits[best]
        else:
            job.state.held_by = (job.state.held_by or Wait.ORDER) if wanted else Wait.SESSIONS
        if claim and not wanted:
            # The job would evict an active session's cached history on every engine. Set it aside,
            # so that it does not block the jobs behind it.
            account.backlog.set_parked(job, True)
            self._drop_lease(job)  # A job that is set aside should keep no other session out.
        elif claim:
            # Block jobs of lower priority from every engine that this job could run on.
            for engine in wanted:
                self._claims.reserve(engine.name, claim, WORST_RANK)
            if best:
                self._reserve(best, waits[best], job, account, claim)

    def _reserve(
        self, engine: EngineState, wait: Wait, job: Job, account: Account, claim: Claim
    ) -> None:
        """Reserve an engine's freed capacity for a waiting job.

        If the job lacks KV tokens or a slot there, also ask for background jobs to be preempted.
        """
        # A waiting job normally reserves the engine against all jobs of its priority that are tried
        # after it in this round. There are two exceptions, in which better-ranked jobs may pass.
        # One is a job that waits only to keep the TPOT low. The other is a job whose tenant's last
        # job failed: it may fail too, so the engine is not drained for it.
        better_may_pass = wait == Wait.STEP_TIME or not account.last_job_completed
        rank = account.backlog.aged_rank(job) if better_may_pass else BEST_RANK
        self._claims.reserve(engine.name, claim, rank)
        if wait == Wait.MEMORY:
            engine.calibration.job_waited_for_memory = True
        if wait in (Wait.MEMORY, Wait.SLOTS) and not job.background:
            self._claims.short_of_room.add(engine.name)  # So background work is preempted there.

    def _must_yield(self, job: Job, engine: EngineState) -> bool:
        """Whether this is a background job, and the engine has interactive jobs or expects some."""
        if not job.background:
            return False
        expects_more = engine.now_s - self.last_interactive_s < background.INTERACTIVE_TIMEOUT_S
        return expects_more or any(not other.background for other in engine.jobs)

    def _may_be_parked(self, job: Job, backlog: Backlog) -> bool:
        """Whether the job may have to wait so that it does not evict an active session's history.

        That holds for a large job that has not waited too long yet. `admission.limits_for` adds the
        conditions that depend on the engine.
        """
        is_large = backlog.policy.protects_sessions and self._sessions.is_session_sized(job)
        return is_large and not backlog.has_waited_too_long(job)

    def _unpark_oldest(self, backlog: Backlog, now_s: float) -> None:
        """Let the oldest job that waits for prefix cache room rejoin the queue, if it now may.

        It stays aside only while active sessions block it on every engine that it could use.
        """
        job = min(backlog.parked, key=lambda parked: parked.state.number)
        engines = self.placement.rank(job, now_s)
        if {self._test_room(job, engine, backlog) for engine in engines} != {Wait.SESSIONS}:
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
    """For how long the job's prompt is worth keeping idle in the cache, to save its prefill."""
    tokens = max(1, job.prompt_tokens)
    miss_per_token_s = engine.step_model.prefill_s(0, tokens, tokens) / tokens
    return engine.calibration.cache_tokens * miss_per_token_s / IDLE_MEMORY_COST
