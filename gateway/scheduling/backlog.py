"""The jobs of one model and priority class that wait, and which of them should go next.

This is Sorted-F-Online's slow timescale: a plan stands for ten steps, unless it runs out or the
arrivals since reach half of the backlog that it was made for.
"""

import math
from collections.abc import Callable, Container, Sequence
from enum import IntEnum
from typing import NamedTuple

from gateway.scheduling.guard import TailGuard
from gateway.scheduling.job import Job
from gateway.scheduling.ledger import Ledger
from gateway.scheduling.onset import Onset
from gateway.scheduling.pace import Pace
from gateway.scheduling.plan import Plan
from gateway.scheduling.policy import Measures, Policy
from gateway.scheduling.table import Rows, Table

_REPLAN_STEPS = 10
_REFORECASTS_PER_ANSWER = 8
_RATE_MEMORY_STEPS = 10_000
_RATE_PRIOR_STEPS = 50
_UNKNOWN_BUDGET = 100_000.0  # Prices jobs that wait for their first engine.


class Lane(IntEnum):
    """Why a job is next. Lower goes first."""

    OUT_OF_PATIENCE = 0
    CHEAP = 1
    DUE = 2
    PLANNED = 3


class Claim(NamedTuple):
    """Compares the heads of backlogs that want the same engines. Lower goes first."""

    priority: int
    lane: int
    rank: float


class Backlog:
    def __init__(self, policy: Policy, timed: Callable[[Callable[[], None]], None]) -> None:
        self._policy = policy
        self._timed = timed
        self._table = Table()
        self.jobs = self._table.jobs
        reorders = policy.name != "fcfs"
        self._guard = TailGuard(policy.tail_guard) if policy.tail_guard and reorders else None
        self._onset = Onset() if reorders and not policy.as_printed else None
        self._plan: Plan | None = None
        self._due: Plan | None = None
        self._planned_step, self._fitted_step = 0.0, -math.inf
        self._arrivals_until_replan = 0.0
        self.step = self._now_s = 0.0
        self.step_s, self._budget, self._engines = Pace().step_s, _UNKNOWN_BUDGET, 1
        self._slots = math.inf
        self._done_steps = self._busy_s = 0.0

    @property
    def cost_s(self) -> float:
        """Seconds that the engines take for one step's worth of cost, as measured under load."""
        prior_s = _RATE_PRIOR_STEPS * self.step_s
        return (self._busy_s + prior_s) / (self._done_steps + _RATE_PRIOR_STEPS * self._engines)

    @property
    def work_s(self) -> float:
        """For one engine."""
        self._table.compact()
        return float(self._table.cost_steps.sum()) * self.cost_s * self._engines

    def fit_to(self, ledgers: Sequence[Ledger]) -> None:
        """Follow the engines' number, size and pace, at most once a step."""
        if self.step - self._fitted_step < 1:
            return
        if ledgers := [ledger for ledger in ledgers if ledger.open]:
            self._fitted_step = self.step
            self._engines = len(ledgers)
            self.step_s = sum(ledger.pace.step_s for ledger in ledgers) / len(ledgers)
            self._budget = sum(ledger.capacity.kv_tokens for ledger in ledgers) / len(ledgers)
            self._slots = sum(ledger.slots for ledger in ledgers) / len(ledgers)

    def advance(self, now_s: float) -> None:
        elapsed_s, self._now_s = now_s - self._now_s, now_s
        steps = elapsed_s / self.step_s
        self.step += steps
        if self._guard:
            self._guard.earn(steps, self._engines)
        if self.jobs:
            kept = 1 / (1 + steps / _RATE_MEMORY_STEPS)
            self._busy_s = self._busy_s * kept + elapsed_s
            self._done_steps *= kept

    def note_arrival(self, job: Job) -> None:
        """Of every job, whether or not it will have to wait."""
        job.arrival_step = self.step
        if self._onset:
            self._onset.arrived(job, self.step, not self.jobs)

    def awaits_burst(self, job: Job) -> bool:
        return bool(self._onset and self._onset.delays(job, self.step, self._budget, self._engines))

    def add(self, job: Job) -> None:
        self._table.add(job, self._price(job))
        self._arrivals_until_replan -= 1
        if self._plan and self._policy.batched and self._arrivals_until_replan > 0:
            self._plan.appended[job.number] = job
        else:
            self._plan = None

    def put_back(self, job: Job) -> None:
        self._table.add(job, self._price(job))
        self._plan = None
        if self._guard:
            self._guard.return_turn(job)

    def remove(self, job: Job, lane: Lane | None = None) -> None:
        """`lane` says why it was admitted; without one it was cancelled."""
        self._table.remove(job, served=lane is not None)
        if self._plan:
            self._plan.appended.pop(job.number, None)
        if self._guard and lane is Lane.CHEAP:
            self._guard.spend(job)
        if self._guard and lane is Lane.OUT_OF_PATIENCE:
            self._guard.take_turn(job, self.step, self._engines)
        if not self.jobs:
            self._plan = self._due = None

    def record_answer(self, job: Job, output_tokens: int) -> list[Job]:
        """Count finished work, and return some waiting jobs that are owed a fresh forecast."""
        if not self.jobs:
            return []
        self._done_steps += self._cost_steps(job, output_tokens, output_tokens**2)
        return self._table.in_turn(_REFORECASTS_PER_ANSWER)

    def reprice(self, job: Job) -> None:
        self._table.update(job, self._price(job))

    def head(self, skipped: Container[Job]) -> tuple[Claim, Job] | None:
        # With no window the whole order is known, and only arrivals change it.
        stale = self._policy.window and self.step - self._planned_step >= _REPLAN_STEPS
        if stale or not self._plan or not self._plan.first():
            self._timed(self._replan)
        assert self._plan
        lane, job = Lane.PLANNED, self._plan.first(skipped)
        if job is None:
            return None
        if self._guard:
            lane, job = self._guarded(self._guard, job, skipped)
        by_age = lane in (Lane.OUT_OF_PATIENCE, Lane.DUE) or self._policy.name == "fcfs"
        rank = job.arrival_s - self._now_s if by_age else self._policy.measure(job).rank
        return Claim(job.priority, lane, rank), job

    def _guarded(self, guard: TailGuard, best: Job, skipped: Container[Job]) -> tuple[Lane, Job]:
        oldest = self._table.oldest()
        if guard.out_of_patience(oldest, self.step) and oldest not in skipped:
            return Lane.OUT_OF_PATIENCE, oldest
        if guard.affords(best):
            return Lane.CHEAP, best
        if self._due and not self._due.first():
            self._review_deadlines()
        due = self._due.first(skipped) if self._due else None
        lane, job = (Lane.DUE, due) if due else (Lane.PLANNED, best)
        return Lane.CHEAP if guard.affords_beside_others(job) else lane, job

    def _price(self, job: Job) -> Measures:
        job.cost_steps = self._cost_steps(job, job.forecast.mean, job.forecast.mean_square)
        return self._policy.measure(job)

    def _cost_steps(self, job: Job, output: float, output_square: float) -> float:
        return self._policy.cost_steps(job, output, output_square, self._budget, self._slots)

    def _replan(self) -> None:
        self._table.compact()
        self._plan = self._order(None)
        self._plan.first()
        self._planned_step = self.step
        self._arrivals_until_replan = len(self.jobs) / 2
        self._review_deadlines()

    def _review_deadlines(self) -> None:
        if self._guard:
            self._table.compact()
            due = self._guard.review(self._table, self._now_s, self.cost_s, self.step_s)
            self._due = self._order(due) if len(due) else None

    def _order(self, among: Rows | None) -> Plan:
        numbers, size, weight = self._table.best(self._policy.window, among)
        order = self._policy.order(size, weight, self._budget, len(self.jobs))
        return Plan((int(numbers[position]) for position in order), self.jobs)
