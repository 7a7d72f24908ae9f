"""One model's classes, tenants and engines: which of its jobs is next, and where it goes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from gateway.scheduling.cost import Prices
from gateway.scheduling.engine.ledger import Ledger
from gateway.scheduling.goals import Goals
from gateway.scheduling.job import Job, Progress, Wait
from gateway.scheduling.obstacles import Standing, obstacle
from gateway.scheduling.placement import FEW, Placement
from gateway.scheduling.policy import Policy
from gateway.scheduling.sessions import Sessions
from gateway.scheduling.waiting.backlog import Backlog, Timed
from gateway.scheduling.waiting.claims import Claim, Claims
from gateway.scheduling.waiting.tenants import FairQueue, Tenant


class Pool:
    def __init__(self, policy: Policy, sessions: Sessions, claims: Claims, timed: Timed) -> None:
        self.classes: dict[int, FairQueue] = {}  # By priority.
        self.prices = Prices(policy.as_printed)
        self.placement = Placement(sessions)
        self._priced_s = -math.inf
        self._policy = policy
        self._sessions = sessions
        self._claims = claims
        self._timed = timed
        self.goals = Goals(policy)
        self._fresh: set[Job] = set()  # Heads whose forecast no answer has outdated.

    def set_ledgers(self, ledgers: Sequence[Ledger]) -> None:
        self.placement.set_ledgers(ledgers)
        self._priced_s = -math.inf

    def waiting(self, priority: float = math.inf) -> int:
        """In that class and those above it."""
        return sum(queue.size for each, queue in self.classes.items() if each <= priority)

    def advance(self, now_s: float) -> None:
        ledgers = self.placement.ledgers
        if now_s - self._priced_s >= self.prices.step_s * math.ceil(len(ledgers) / FEW):
            for ledger in ledgers:
                ledger.advance(now_s)
                if len(ledgers) > 1 and ledger.step_s > self.prices.step_s:
                    ledger.doubt_if_unused()
            self.prices.follow(ledgers)
            self._priced_s = now_s

    def account(self, job: Job, now_s: float) -> tuple[FairQueue, Tenant]:
        if job.priority not in self.classes:
            # Whoever sends background work has put it in order, and only wants all of it done.
            policy = replace(self._policy, name="fcfs") if job.background else self._policy
            new_backlog = partial(Backlog, policy, self.prices, self._timed)
            self.classes[job.priority] = FairQueue(new_backlog)
        queue = self.classes[job.priority]
        return queue, queue.tenant(job.tenant, now_s)

    def look_up(self, job: Job) -> None:
        if job.prefix.keys:
            matches = (each.cache.match(job) for each in self.placement.shortlist(job))
            job.state.cached_tokens, job.state.shared_tokens = max(matches, default=(0, 0))

    def note_answer(self, backlog: Backlog) -> None:
        """The predictor has learned from it, so a few waiting jobs get a new forecast."""
        self._fresh.clear()
        for job in backlog.in_turn(FEW):
            self._refresh(job, backlog)

    def in_order(self, queue: FairQueue, now_s: float) -> Iterator[tuple[Claim, Job]]:
        """Each job is tried before the next is read. It ends when no engine is left to try."""
        held: set[Job] = set()
        done: set[Tenant] = set()
        while len(held) < 2 * FEW and (tenant := queue.next_tenant(done)):
            backlog = tenant.backlog
            backlog.advance(now_s)
            if not held and backlog.parked:
                self._unpark(backlog, now_s)
            if not (job := backlog.head(held)):
                done.add(tenant)
                continue
            if job not in self._fresh:
                self._refresh(job, backlog)
            yield queue.claim(job, tenant, now_s), job
            if job.state.engine or job.state.number in backlog.parked:
                self._fresh.discard(job)
                continue
            held.add(job)
            self._fresh.add(job)
            if self._all_are_kept(job.priority, -math.inf):
                return
            if self._all_are_kept(job.priority, backlog.rank(job)):
                done.add(tenant)

    def find_room(self, job: Job, now_s: float, claim: Claim | None = None) -> Ledger | None:
        """If there is none, a job with a `claim` keeps the engines that it waits for."""
        backlog = (tenant := self.account(job, now_s)[1]).backlog
        rank = backlog.rank(job) if claim else math.inf
        standing = self._standing(job, backlog, rank, claim, now_s)
        waits: dict[Ledger, Wait] = {}
        for ledger in self.placement.candidates(job, now_s):
            ledger.advance(now_s)
            if not (wait := obstacle(job, ledger, standing, now_s)):
                return ledger
            waits[ledger] = wait
        wanted = [each for each in waits if waits[each] != Wait.SESSIONS]
        best = next((each for each in wanted if waits[each] != Wait.ORDER), None)
        if best:
            job.state.held_by = waits[best]
        elif waits and not wanted:
            job.state.held_by = Wait.SESSIONS
        if claim and wanted:
            self._claims.wait_for((each.name for each in wanted), claim)
        elif claim and waits:
            backlog.park(job, True)
            self.expect(job, -math.inf)
        if claim and best:
            # No room is drained for one that lacks none, or that the engine may well refuse.
            keeps_all = waits[best] != Wait.STEP_TIME and tenant.answered
            self._claims.keep(best.name, job.priority, -math.inf if keeps_all else rank)
            best.memory.has_held_a_job |= waits[best] == Wait.MEMORY
            if waits[best] in (Wait.MEMORY, Wait.SLOTS) and not job.background:
                self._claims.short_of_room.add(best.name)
        return None

    def start(self, job: Job, ledger: Ledger, now_s: float) -> None:
        ledger.advance(now_s)
        queue, tenant = self.account(job, now_s)
        queue.start(job, tenant)
        if job.state.number in tenant.backlog.jobs:
            queue.remove(job, tenant)
        job.progress = Progress()
        job.state.cached_tokens = ledger.hold(job)
        job.state.engine, job.state.started_s = ledger.name, now_s
        self.placement.note_start(job, ledger)
        if self.goals.apply_to(job, now_s):
            self.goals.pace(job, ledger, now_s)

    def expect(self, job: Job, now_s: float) -> None:
        """A turn that has to wait keeps its place in the cache."""
        if job.state.history_tokens and (home := self.placement.by_name.get(job.state.home or "")):
            home.cache.expect(job, now_s + home.worth_keeping_s(job))

    def _standing(
        self, job: Job, backlog: Backlog, rank: float, claim: Claim | None, now_s: float
    ) -> Standing:
        def is_behind_on(ledger: Ledger) -> bool:
            return claims.is_kept(ledger.name, job.priority, rank) or bool(
                claim and claims.is_claimed_elsewhere(ledger.name, claim)
            )

        def must_yield_on(ledger: Ledger) -> bool:
            return self.goals.apply_to(job, now_s) and (
                not self.goals.leave_room_for(job, ledger, now_s)
                or ledger.would_evict_a_session(job, always=True)
            )

        policy, claims = backlog.policy, self._claims
        holds = policy.holds_costly and not backlog.aging.clients_are_fixed
        return Standing(
            is_behind_on,
            must_yield_on,
            policy.holds_sessions
            and self._sessions.is_session_sized(job)
            and not backlog.is_owed_a_place(job),
            self.waiting(job.priority) / self.prices.engines if holds else math.inf,
        )

    def _unpark(self, backlog: Backlog, now_s: float) -> None:
        job = backlog.parked[min(backlog.parked)]
        if backlog.is_owed_a_place(job) or not all(
            each.would_evict_a_session(job) for each in self.placement.candidates(job, now_s)
        ):
            backlog.park(job, False)

    def _all_are_kept(self, priority: int, rank: float) -> bool:
        ledgers = (each for each in self.placement.in_turn if each.open)
        return all(self._claims.is_kept(each.name, priority, rank) for each in ledgers)

    def _refresh(self, job: Job, backlog: Backlog) -> None:
        if job.reforecast:
            job.forecast = job.reforecast()
        self.look_up(job)
        backlog.reprice(job)
