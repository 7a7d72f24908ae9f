"""Joins backlogs to ledgers. Events and the time go in; admissions come out.

A job is in exactly one place: a backlog, a ledger, or (after `finish`) nowhere.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import count

from gateway.scheduling.cost import Prices
from gateway.scheduling.engine.ledger import Ledger
from gateway.scheduling.job import Job, Progress, Wait
from gateway.scheduling.placement import Placement
from gateway.scheduling.policy import Policy
from gateway.scheduling.sessions import Sessions
from gateway.scheduling.waiting.backlog import Backlog, Reason, SortKey
from gateway.scheduling.waiting.guard import Credit
from gateway.scheduling.waiting.tenants import FairQueue

MAX_EVICTIONS = 2
_MAX_HELD_BACK = 16  # How many jobs of one queue a pass may find waiting for a busy engine.
_RIVAL_TOLERANCE = 1.5  # Replicas need not take turns over jobs of about the same cost.


class Scheduler:
    def __init__(
        self,
        policy: Policy,
        timed: Callable[[Callable[[], None]], None] = lambda replan: replan(),
    ) -> None:
        """`timed` runs each replan, so that the caller can measure it."""
        self.policy = policy
        self.backlogs: dict[tuple[str, int], FairQueue] = {}
        self.waiting = 0
        self.sessions = Sessions()
        self.best_waiting: dict[str, SortKey] = {}  # By model, of the jobs that a pass left.
        self.rivals: Mapping[str, SortKey] = {}  # The same from other replicas.
        self.observing = False  # Every job then goes at once.
        self._placement = Placement(policy, self.sessions)
        self._timed = timed
        self._ledgers: Mapping[str, Sequence[Ledger]] = {}
        self._prices: dict[str, Prices] = defaultdict(lambda: Prices(policy.as_printed))
        self._running: dict[Job, Ledger] = {}
        self._numbers = count()
        self._refreshed: set[Job] = set()  # Heads whose forecast nothing has outdated.
        self._credit = Credit()
        self._advanced_s: dict[str, float] = {}

    def set_ledgers(self, by_model: Mapping[str, Sequence[Ledger]]) -> None:
        self._ledgers, self._advanced_s = by_model, {}
        for key, queue in list(self.backlogs.items()):
            if key[0] not in by_model and not queue.waiting:
                del self.backlogs[key]
        for model in self._prices.keys() - {model for model, _ in self.backlogs}:
            del self._prices[model]

    def ledger_of(self, job: Job) -> Ledger | None:
        return self._running.get(job)

    def submit(self, job: Job, now_s: float, at_once: bool = False) -> None:
        """With `at_once`, a job that has room and nobody to wait for goes straight to a ledger."""
        self._advance(job.model, now_s)
        state = job.state
        queue, backlog = self._backlog(job, now_s)
        state.number, state.arrival_s = next(self._numbers), now_s
        state.history_tokens, state.home = self.sessions.recognise(job, now_s)
        self._look_up(job)
        backlog.note_arrival(job)
        state.held_by = Wait.ORDER if self.waiting else None
        may_go = at_once and not self.waiting and not self._is_hopeless(job)
        if may_go and (chosen := self._choose(job, self._with_a_place(job, now_s), 1)):
            self._start(job, chosen, queue)
            return
        self._expect(job, now_s)
        backlog.add(job)
        self._count(job, queue, +1)

    def requeue(self, job: Job, now_s: float) -> None:
        """Take a job off its engine. It keeps its place among the arrivals."""
        ledger = self._take_off(job, now_s)
        ledger.release(job)
        queue, backlog = self._backlog(job, now_s)
        queue.charge(job, -job.state.cost_s)
        backlog.put_back(job)
        self._count(job, queue, +1)

    def retry(self, job: Job, now_s: float) -> None:
        """Requeue a job whose engine failed it. It will prefer another."""
        job.state.failed_on = job.state.engine
        self.requeue(job, now_s)

    def finish(self, job: Job, now_s: float, output_tokens: int | None = None) -> None:
        """End a job wherever it is. `output_tokens`, for each sequence, marks a whole answer."""
        queue, backlog = self._backlog(job, now_s)
        if job in self._running:
            ledger = self._take_off(job, now_s)
            lease_s = 0.0 if output_tokens is None else self._end_turn(job, ledger, now_s)
            ledger.release(job, output_tokens, lease_s)
            tokens = job.progress.tokens / job.sequences if output_tokens is None else output_tokens
            # Both at the present prices, or a drift in those would count as service.
            prices = self._prices[job.model]
            queue.charge(job, prices.actual_s(job, tokens) - prices.expected_s(job))
            if output_tokens is not None:
                self._refreshed = set()
                for other in backlog.record_answer(output_tokens):
                    self._refresh(other, backlog)
        elif job.state.number in backlog.jobs:
            backlog.remove(job)
            self._count(job, queue, -1)

    def admit(self, now_s: float) -> list[Job]:
        """Move every job that may go now onto a ledger, and return them in order."""
        self.best_waiting = {}
        admitted: list[Job] = []
        held_back: dict[FairQueue, list[Job]] = {queue: [] for queue in self._prepare(now_s)}
        heads = {
            queue: head for queue in held_back if (head := queue.head((), self._credit.left_s))
        }
        # An engine stops at the first job that does not fit it, or large jobs would never go.
        stopped: set[Ledger] = set()
        while heads:
            queue = min(heads, key=lambda each: heads[each][0])
            key, job = heads.pop(queue)
            if self._yields(job.model, claim := queue.claim(key, job.tenant)):
                self.best_waiting.setdefault(job.model, claim)
                continue
            ledgers, backlog = self._ledgers[job.model], queue.waiting[job.tenant]
            if job not in self._refreshed:
                self._refresh(job, backlog)
            overdue = key.reason == Reason.OVERDUE
            options = able = self._placement.candidates(job, ledgers, now_s)
            if not overdue and not self.observing:
                options = self._placement.with_a_place(job, able, min(backlog.parked, default=None))
            free = [each for each in options if each not in stopped]
            waiting = self.waiting / self._prices[job.model].engines
            if overdue or len(queue.waiting) > 1:
                waiting = math.inf  # No job is held for step time.
            if chosen := self._choose(job, free, waiting):
                self._settle_credit(job, key, backlog)
                self._start(job, chosen, queue)
                backlog.remove(job)
                self._count(job, queue, -1)
                admitted.append(job)
            elif able and not options:
                backlog.park(job)
                for ledger in ledgers:
                    ledger.cache.expect(job, -math.inf)
            else:
                held_back[queue].append(job)
                if free:
                    self.best_waiting.setdefault(job.model, claim)
                    stopped.add(free[0])
                if len(held_back[queue]) >= _MAX_HELD_BACK or stopped.issuperset(ledgers):
                    continue
            if head := queue.head(held_back[queue], self._credit.left_s):
                heads[queue] = head
        self._refreshed = {job for jobs in held_back.values() for job in jobs}
        return admitted

    def other_started(self, job: Job, engine: str, now_s: float, age_s: float) -> None:
        """Another replica sent a job to an engine, `age_s` ago."""
        if ledger := self._named(job, engine, now_s):
            job.state.history_tokens, _ = self.sessions.recognise(job, now_s - age_s)
            self._look_up(job)
            ledger.other_started(job)

    def other_ended(
        self, job: Job, engine: str, output_tokens: int, now_s: float, age_s: float
    ) -> None:
        if ledger := self._named(job, engine, now_s):
            lease_s = self._end_turn(job, ledger, now_s - age_s)
            ledger.other_ended(job, output_tokens, lease_s - age_s)
            job.state.cost_s = self._prices[job.model].actual_s(job, output_tokens)
            self._backlog(job, now_s)[0].note_service(job)
            if self._a_rival_is_overdue:
                self._credit.earn(job.state.cost_s, late=True)

    def hopeless(self) -> list[Job]:
        """Waiting jobs that would miss their deadlines, or make more others miss theirs."""
        if self.observing:
            return []
        backlogs = (each for queue in self.backlogs.values() for each in queue.waiting.values())
        return [job for each in backlogs for job in each.hopeless if job.state.number in each.jobs]

    def evictions(self, ledger: Ledger, now_s: float, limit: float) -> list[Job]:
        """A_min: while the next step overflows, requeue the job with the smallest estimate.

        Only a job of which the client has seen nothing is evicted, and at most `limit` times.
        """
        evicted: list[Job] = []
        ledger.advance(now_s)
        evicts = self.policy.optimistic and not self.observing
        while evicts and len(ledger.jobs) > 1 and ledger.overflows():
            movable = [
                job for job in ledger.jobs if not job.progress.seen and job.state.evictions < limit
            ]
            if not movable:
                break
            job = min(movable, key=lambda each: (ledger.estimate(each), -each.state.number))
            job.state.least_output = int(ledger.estimate(job))
            job.state.evictions += 1
            self.requeue(job, now_s)
            evicted.append(job)
        return evicted

    def _prepare(self, now_s: float) -> list[FairQueue]:
        """Bring the queues that can be served up to date, and return them."""
        ready = []
        for (model, _), queue in self.backlogs.items():
            if queue.waiting and any(each.open for each in self._ledgers.get(model, ())):
                self._advance(model, now_s)
                for backlog in queue.waiting.values():
                    backlog.advance(now_s)
                    if backlog.parked:
                        job = backlog.parked[min(backlog.parked)]
                        if self._with_a_place(job, now_s):
                            backlog.unpark(job)
                ready.append(queue)
        return ready

    def _advance(self, model: str, now_s: float) -> None:
        ledgers, prices = self._ledgers.get(model, ()), self._prices[model]
        for ledger in ledgers:
            ledger.advance(now_s)
        if now_s - self._advanced_s.get(model, -math.inf) >= prices.step_s:
            self._advanced_s[model] = now_s
            prices.follow(ledgers)

    def _is_hopeless(self, job: Job) -> bool:
        """Even an idle engine would not have its first token in time."""
        if job.deadline_s is None or self.observing:
            return False
        return job.deadline_s < self._prices[job.model].run_s(job, 1)

    def _with_a_place(self, job: Job, now_s: float) -> list[Ledger]:
        able = self._placement.candidates(job, self._ledgers.get(job.model, ()), now_s)
        return able if self.observing else self._placement.with_a_place(job, able)

    def _choose(self, job: Job, ledgers: list[Ledger], waiting: float) -> Ledger | None:
        if self.observing:
            return next(iter(ledgers), None)
        return self._placement.first_with_room(job, ledgers, waiting)

    def _start(self, job: Job, ledger: Ledger, queue: FairQueue) -> None:
        job.progress = Progress()
        job.state.cached_tokens = ledger.hold(job)
        self._running[job], job.state.engine = ledger, ledger.name
        queue.serve(job)

    def _take_off(self, job: Job, now_s: float) -> Ledger:
        ledger, job.state.engine = self._running.pop(job), None
        ledger.advance(now_s)
        return ledger

    def _end_turn(self, job: Job, ledger: Ledger, ended_s: float) -> float:
        """Return the lease on its context."""
        self.sessions.ended(job, ledger.name, ended_s)
        return self.sessions.lease_s(job, ledger.worth_keeping_s(job))

    def _named(self, job: Job, engine: str, now_s: float) -> Ledger | None:
        ledgers = self._ledgers.get(job.model, ())
        if ledgers:
            self._advance(job.model, now_s)
        return next((each for each in ledgers if each.name == engine), None)

    def _settle_credit(self, job: Job, key: SortKey, backlog: Backlog) -> None:
        if key.reason == Reason.OVERDUE:
            self._credit.earn(job.state.cost_s, backlog.late)
        elif key.reason == Reason.CHEAP and (
            any(each.overdue for queue in self.backlogs.values() for each in queue.waiting.values())
            or self._a_rival_is_overdue
        ):
            self._credit.spend(job.state.cost_s)

    @property
    def _a_rival_is_overdue(self) -> bool:
        return any(rival.reason <= Reason.OVERDUE for rival in self.rivals.values())

    def _backlog(self, job: Job, now_s: float) -> tuple[FairQueue, Backlog]:
        key = job.model, job.priority
        if key not in self.backlogs:
            prices = self._prices[job.model]
            self.backlogs[key] = FairQueue(lambda: Backlog(self.policy, prices, self._timed))
        return self.backlogs[key], self.backlogs[key].backlog(job.tenant, now_s)

    def _count(self, job: Job, queue: FairQueue, change: int) -> None:
        self.waiting += change
        queue.follow(job.tenant)

    def _expect(self, job: Job, now_s: float) -> None:
        """A turn that has to wait keeps its place in the cache."""
        for ledger in self._ledgers.get(job.model, ()):
            if job.state.history_tokens and ledger.name == job.state.home:
                ledger.cache.expect(job, now_s + ledger.worth_keeping_s(job))

    def _refresh(self, job: Job, backlog: Backlog) -> None:
        if job.reforecast:
            job.forecast = job.reforecast()
        self._look_up(job)
        backlog.reprice(job)

    def _look_up(self, job: Job) -> None:
        if job.prefix.keys:
            matches = (each.cache.match(job) for each in self._ledgers.get(job.model, ()))
            job.state.cached_tokens, job.state.shared_tokens = max(matches, default=(0, 0))

    def _yields(self, model: str, key: SortKey) -> bool:
        rival = self.rivals.get(model)
        if rival is None or self.observing:
            return False
        # A rank is a cost, or a negative age. The margin keeps two replicas from both yielding.
        margin = _RIVAL_TOLERANCE if rival.rank > 0 else 1 / _RIVAL_TOLERANCE
        return rival._replace(rank=rival.rank * margin) < key
