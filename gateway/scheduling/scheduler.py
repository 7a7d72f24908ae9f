"""Joins each model's pool to the engines. Events and the time go in; admissions come out.

A job is in exactly one place: a backlog, a ledger, or (after `finish`) nowhere.
"""

import heapq
from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from operator import itemgetter

from gateway.scheduling import evictions
from gateway.scheduling.engine.ledger import Ledger
from gateway.scheduling.job import Job, Wait
from gateway.scheduling.placement import FEW
from gateway.scheduling.policy import Policy
from gateway.scheduling.pool import Pool
from gateway.scheduling.sessions import Sessions
from gateway.scheduling.waiting.backlog import Timed
from gateway.scheduling.waiting.claims import Claim, Claims
from gateway.scheduling.waiting.tenants import FairQueue

MAX_EVICTIONS = 2


class Scheduler:
    def __init__(self, policy: Policy, timed: Timed = lambda replan: replan()) -> None:
        """`timed` runs each replan, so that the caller can measure it."""
        self.policy = policy
        self.pools: dict[str, Pool] = {}
        self.sessions = Sessions()
        self.claims = Claims()
        self.observing = False  # Every job then goes at once.
        self._timed = timed
        self._running: dict[Job, Ledger] = {}
        self._numbers = count()
        self._yielding: set[Job] = set()  # Running jobs that may have to make way.
        self._check_due_s = 0.0

    @property
    def waiting(self) -> int:
        return sum(pool.waiting() for pool in self.pools.values())

    @property
    def may_evict(self) -> bool:
        return bool(self._yielding or (self.policy.optimistic and self._running))

    @property
    def backlogs(self) -> dict[tuple[str, int], FairQueue]:
        return {
            (model, priority): queue
            for model, pool in self.pools.items()
            for priority, queue in pool.classes.items()
        }

    def set_ledgers(self, by_model: Mapping[str, Sequence[Ledger]]) -> None:
        self.pools = {
            model: pool for model, pool in self.pools.items() if model in by_model or pool.waiting()
        }
        for model in [*self.pools, *by_model]:
            self._pool(model).set_ledgers(by_model.get(model, ()))

    def ledger_of(self, job: Job) -> Ledger | None:
        return self._running.get(job)

    def submit(self, job: Job, now_s: float, at_once: bool = False) -> None:
        """With `at_once`, a job that has room and nobody to wait for goes straight to a ledger."""
        pool, state = self._pool(job.model), job.state
        pool.advance(now_s)
        state.number, state.arrival_s = next(self._numbers), now_s
        if not job.background:
            pool.goals.interactive_s = now_s
            state.history_tokens, state.home = self.sessions.recognise(job, now_s)
            state.turns = self.sessions.turns_left(job)
        pool.look_up(job)
        queue, tenant = pool.account(job, now_s)
        queue.catch_up(tenant)
        tenant.backlog.note_arrival(job)
        state.held_by = Wait.ORDER if pool.waiting(job.priority) else None
        if not (at_once and not state.held_by and self._try(job, now_s)):
            pool.expect(job, now_s)
            queue.add(job, tenant)

    def admit(self, now_s: float) -> list[Job]:
        """Move every job that may go now onto a ledger, and return them in order."""
        self.claims.clear()
        orders = []
        for pool in self.pools.values():
            if pool.waiting() and any(each.open for each in pool.placement.ledgers):
                pool.advance(now_s)
                orders += [pool.in_order(queue, now_s) for queue in pool.classes.values()]
        # Models can share an engine, so their jobs take turns.
        in_order = heapq.merge(*orders, key=itemgetter(0))
        admitted = [job for claim, job in in_order if self._try(job, now_s, claim)]
        for pool in self.pools.values():
            pool.placement.move_on()
        return admitted

    def requeue(self, job: Job, now_s: float) -> None:
        """Take a job off its engine, free of charge. It keeps its place among the arrivals."""
        self._take_off(job, now_s).release(job)
        queue, tenant = self._pool(job.model).account(job, now_s)
        queue.stop(job, tenant, 0.0)
        queue.add(job, tenant, is_new=False)

    def retry(self, job: Job, now_s: float) -> None:
        """Requeue a job whose engine failed it. It will prefer another."""
        job.state.failed_on = job.state.engine
        self.requeue(job, now_s)

    def finish(self, job: Job, now_s: float, output_tokens: int | None = None) -> None:
        """End a job wherever it is. `output_tokens`, for each sequence, marks a whole answer."""
        pool = self._pool(job.model)
        queue, tenant = pool.account(job, now_s)
        if job in self._running:
            ledger = self._take_off(job, now_s)
            done_s = pool.prices.actual_s(job, output_tokens or ledger.batch.produced(job))
            if output_tokens is None:
                done_s = min(done_s, now_s - job.state.started_s)
                ledger.release(job)
            else:
                ledger.release(job, output_tokens, self._end_turn(job, ledger, now_s))
                pool.note_answer(tenant.backlog)
            pool.placement.move_on(ledger)
            queue.stop(job, tenant, done_s)
            tenant.answered = output_tokens is not None
        elif job.state.number in tenant.backlog.jobs:
            queue.remove(job, tenant)
        else:
            return
        tenant.backlog.aging.note_end()

    def other_started(self, job: Job, engine: str, now_s: float, age_s: float) -> None:
        """Another replica sent a job to an engine, `age_s` ago."""
        if ledger := self._named(job, engine, now_s):
            job.state.history_tokens, _ = self.sessions.recognise(job, now_s - age_s)
            self.pools[job.model].look_up(job)
            ledger.other_started(job)

    def other_ended(
        self, job: Job, engine: str, output_tokens: int, now_s: float, age_s: float
    ) -> None:
        if ledger := self._named(job, engine, now_s):
            lease_s = self._end_turn(job, ledger, now_s - age_s)
            ledger.other_ended(job, output_tokens, lease_s - age_s)
            pool = self.pools[job.model]
            if not job.background:
                pool.goals.interactive_s = now_s
            queue, tenant = pool.account(job, now_s)
            queue.served_elsewhere(job, tenant, pool.prices.actual_s(job, output_tokens))

    def hopeless(self) -> list[Job]:
        """Waiting jobs that would miss their deadlines, or make more others miss theirs."""
        queues = () if self.observing else self.backlogs.values()
        backlogs = (tenant.backlog for queue in queues for tenant in queue.waiting.values())
        return [job for each in backlogs for job in each.hopeless if job.state.number in each.jobs]

    def evictions(self, now_s: float, limit: float) -> list[Job]:
        """Requeue the jobs that must make way, and return them.

        Only a job of which the client has seen nothing is evicted, and at most `limit` times.
        """
        evicted: list[Job] = []
        for ledger in self._to_check(now_s):
            ledger.advance(now_s)
            while job := self._next_eviction(ledger, now_s, limit):
                job.state.evictions += 1
                self.requeue(job, now_s)
                evicted.append(job)
                if ledger.name in self.claims.short_of_room:
                    self.claims.short_of_room.remove(ledger.name)
                    break  # One may be enough, which the next admissions will show.
        return evicted

    def _to_check(self, now_s: float) -> Iterable[Ledger]:
        if self.observing or not self.may_evict:
            return ()
        if not self.policy.optimistic and now_s < self._check_due_s:
            return ()
        ledgers = dict.fromkeys(self._running.values())
        step_s = min(each.prices.step_s for each in self.pools.values()) if self.pools else 0
        self._check_due_s = now_s + step_s * len(ledgers) / FEW
        return ledgers

    def _next_eviction(self, ledger: Ledger, now_s: float, limit: float) -> Job | None:
        if not (jobs := evictions.movable(ledger.jobs, ledger, limit)):
            return None
        goals, short = self._pool(jobs[0].model).goals, ledger.name in self.claims.short_of_room
        job = evictions.to_take_back(jobs, ledger, goals, short)
        return job or (evictions.by_a_min(jobs, ledger) if self.policy.optimistic else None)

    def _pool(self, model: str) -> Pool:
        if model not in self.pools:
            self.pools[model] = Pool(self.policy, self.sessions, self.claims, self._timed)
        return self.pools[model]

    def _try(self, job: Job, now_s: float, claim: Claim | None = None) -> bool:
        pool = self.pools[job.model]
        if self.observing:
            ledger = next(iter(pool.placement.candidates(job, now_s)), None)
        else:
            ledger = pool.find_room(job, now_s, claim)
        if ledger:
            pool.start(job, ledger, now_s)
            self._running[job] = ledger
            if job.background:
                self._yielding.add(job)
        return ledger is not None

    def _take_off(self, job: Job, now_s: float) -> Ledger:
        ledger, job.state.engine = self._running.pop(job), None
        self._yielding.discard(job)
        ledger.advance(now_s)
        return ledger

    def _end_turn(self, job: Job, ledger: Ledger, ended_s: float) -> float:
        """Return the lease on its context."""
        if job.background:
            return 0.0
        self.sessions.ended(job, ledger.name, ended_s)
        return self.sessions.lease_s(job, ledger.worth_keeping_s(job))

    def _named(self, job: Job, engine: str, now_s: float) -> Ledger | None:
        pool = self.pools.get(job.model)
        if pool and (ledger := pool.placement.by_name.get(engine)):
            pool.advance(now_s)
            ledger.advance(now_s)
            return ledger
        return None
