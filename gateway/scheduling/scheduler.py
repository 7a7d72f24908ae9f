"""Joins backlogs to ledgers. Events and the time go in; admissions come out.

A job is in exactly one place: a backlog, a ledger, or (after `finish`) nowhere.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import count

from gateway.scheduling import placement
from gateway.scheduling.backlog import Backlog, Claim, Lane
from gateway.scheduling.job import Job
from gateway.scheduling.ledger import Ledger
from gateway.scheduling.policy import Policy

MAX_EVICTIONS = 2
_MAX_HELD_BACK = 4  # How many jobs of one backlog may each keep an engine waiting for them.
_RIVAL_TOLERANCE = 1.5  # Replicas need not take turns over jobs of about the same cost.


class Scheduler:
    def __init__(
        self,
        policy: Policy,
        timed: Callable[[Callable[[], None]], None] = lambda replan: replan(),
    ) -> None:
        """`timed` runs each replan, so that the caller can measure it."""
        self.policy = policy
        self.backlogs: dict[tuple[str, int], Backlog] = {}
        self.waiting = 0
        self.claims: dict[str, Claim] = {}  # By model, for the best job that the last pass left.
        self.rival_claims: Mapping[str, Claim] = {}  # The same from other replicas.
        self._timed = timed
        self._ledgers: Mapping[str, Sequence[Ledger]] = {}
        self._numbers = count()
        self._refreshed: set[Job] = set()  # Heads whose forecast nothing has outdated.

    def set_ledgers(self, by_model: Mapping[str, Sequence[Ledger]]) -> None:
        self._ledgers = by_model
        for key, backlog in list(self.backlogs.items()):
            if key[0] not in by_model and not backlog.jobs:
                del self.backlogs[key]

    def submit(self, job: Job, now_s: float, at_once: bool = False) -> None:
        """With `at_once`, a job that has room and nobody to wait for goes straight to a ledger."""
        backlog = self._backlog(job, now_s)
        job.number, job.arrival_s = next(self._numbers), now_s
        ledgers = self._ledgers.get(job.model, ())
        if not backlog.jobs:
            backlog.fit_to(ledgers)
        self._discount_prefix(job)
        backlog.note_arrival(job)
        if at_once and not self.waiting and not self._awaits_burst(job, backlog):
            for ledger in ledgers:
                ledger.advance(now_s)
            if chosen := placement.choose(job, placement.eligible(job, ledgers)):
                chosen.hold(job, now_s)
                return
        backlog.add(job)
        self.waiting += 1

    def requeue(self, job: Job, now_s: float) -> None:
        """Take a job off its engine. It keeps its place among the arrivals."""
        assert job.ledger
        job.ledger.release(job, now_s)
        self._backlog(job, now_s).put_back(job)
        self.waiting += 1

    def finish(self, job: Job, now_s: float, output_tokens: int | None = None) -> None:
        """End a job wherever it is. `output_tokens`, for each sequence, marks a whole answer."""
        backlog = self._backlog(job, now_s)
        if job.ledger:
            job.ledger.advance(now_s)
            job.ledger.release(job, now_s, output_tokens)
        elif job.number in backlog.jobs:
            backlog.remove(job)
            self.waiting -= 1
        if output_tokens is not None:
            self._refreshed = set()
            for other in backlog.record_answer(job, output_tokens):
                self._discount_prefix(other)
                self._refresh(other, backlog)

    def admit(self, now_s: float) -> list[Job]:
        """Move every job that may go now onto a ledger, and return them in order."""
        self.claims = {}
        heads = self._heads(now_s)
        admitted: list[Job] = []
        held_back: dict[Backlog, list[Job]] = {backlog: [] for backlog in heads}
        # An engine stops at the first job that does not fit it, or large jobs would never go.
        stopped: set[Ledger] = set()
        while heads:
            backlog = min(heads, key=lambda each: heads[each][0])
            claim, job = heads.pop(backlog)
            if self._yields(job.model, claim):
                self.claims.setdefault(job.model, claim)
                continue
            ledgers = self._ledgers[job.model]
            if self._awaits_burst(job, backlog):
                stopped.update(ledgers)
                continue
            if job not in self._refreshed:
                self._refresh(job, backlog)
            free = [each for each in placement.eligible(job, ledgers) if each not in stopped]
            if chosen := placement.choose(job, free):
                backlog.remove(job, Lane(claim.lane))
                chosen.hold(job, now_s)
                admitted.append(job)
                self.waiting -= 1
            else:
                held_back[backlog].append(job)
                if free:
                    self.claims.setdefault(job.model, claim)
                    stopped.add(free[0])
                if len(held_back[backlog]) >= _MAX_HELD_BACK or stopped.issuperset(ledgers):
                    continue
            if backlog.jobs and (head := backlog.head(held_back[backlog])):
                heads[backlog] = head
        self._refreshed = {job for jobs in held_back.values() for job in jobs}
        return admitted

    def _heads(self, now_s: float) -> dict[Backlog, tuple[Claim, Job]]:
        heads = {}
        for (model, _), backlog in self.backlogs.items():
            ledgers = self._ledgers.get(model, ())
            if backlog.jobs and any(ledger.open for ledger in ledgers):
                for ledger in ledgers:
                    ledger.advance(now_s)
                backlog.fit_to(ledgers)
                backlog.advance(now_s)
                if head := backlog.head(()):
                    heads[backlog] = head
        return heads

    def evictions(self, ledger: Ledger, now_s: float, limit: float) -> list[Job]:
        """A_min: while the next step overflows, requeue the job with the smallest estimate.

        Only a job of which the client has seen nothing is evicted, and at most `limit` times.
        """
        evicted: list[Job] = []
        ledger.advance(now_s)
        while self.policy.optimistic and len(ledger.jobs) > 1 and ledger.overflows():
            movable = [
                job for job in ledger.jobs if not job.progress.seen and job.evictions < limit
            ]
            if not movable:
                break
            job = min(movable, key=lambda each: (ledger.estimate(each), -each.number))
            job.least_output = int(ledger.estimate(job))
            job.evictions += 1
            self.requeue(job, now_s)
            evicted.append(job)
        return evicted

    def _backlog(self, job: Job, now_s: float) -> Backlog:
        key = job.model, job.priority
        if key not in self.backlogs:
            self.backlogs[key] = Backlog(self.policy, self._timed)
        backlog = self.backlogs[key]
        backlog.advance(now_s)
        return backlog

    def _awaits_burst(self, job: Job, backlog: Backlog) -> bool:
        """Never while an engine has nothing to do."""
        ledgers = self._ledgers.get(job.model, ())
        return backlog.awaits_burst(job) and all(each.jobs for each in ledgers if each.open)

    def _refresh(self, job: Job, backlog: Backlog) -> None:
        if job.reforecast:
            job.forecast = job.reforecast()
        backlog.reprice(job)

    def _discount_prefix(self, job: Job) -> None:
        if job.prefix.keys:
            ledgers = self._ledgers.get(job.model, ())
            held = (job.prefix.tokens_in(each.prefixes.held) for each in ledgers)
            job.shared_tokens = max(held, default=0)

    def _yields(self, model: str, claim: Claim) -> bool:
        rival = self.rival_claims.get(model)
        if rival is None:
            return False
        # A rank is a cost, or a negative age. The margin keeps two replicas from both yielding.
        margin = _RIVAL_TOLERANCE if rival.rank > 0 else 1 / _RIVAL_TOLERANCE
        return rival._replace(rank=rival.rank * margin) < claim
