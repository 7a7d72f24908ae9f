"""The waiting jobs of one model, priority class and tenant, and which of them should go next.

This is Sorted-F-Online's slow timescale: a plan stands for ten steps, unless it runs out or the
arrivals since reach half of the backlog that it was made for. A parked job, one that waits for a
session's place, is left out of plans.
"""

import math
from collections.abc import Callable, Container
from enum import IntEnum
from typing import NamedTuple

from gateway.scheduling.cost import Prices
from gateway.scheduling.job import Job, Wait
from gateway.scheduling.policy import Measures, Policy
from gateway.scheduling.waiting import deadlines
from gateway.scheduling.waiting.guard import (
    CHEAP_SHARE,
    LONGEST_WAIT_STEPS,
    SHORTEST_WAIT_STEPS,
    TailGuard,
)
from gateway.scheduling.waiting.plan import Plan
from gateway.scheduling.waiting.table import Column, Table

_REPLAN_STEPS = 10
_JOBS_AT_A_TIME = 8  # Bounds the work that one answer or one replan causes.


class Reason(IntEnum):
    """Why a job is next. Lower goes first. Replicas exchange these numbers."""

    CHEAP = 1
    OVERDUE = 2
    PLANNED = 3


class SortKey(NamedTuple):
    """Compares the heads of backlogs that want the same engines. Lower goes first."""

    priority: int
    reason: int
    rank: float


class Backlog:
    def __init__(
        self, policy: Policy, prices: Prices, timed: Callable[[Callable[[], None]], None]
    ) -> None:
        self._policy = policy
        self._prices = prices
        self._timed = timed
        self._table = Table()
        self.jobs = self._table.jobs
        self.parked: dict[int, Job] = {}
        self.hopeless: list[Job] = []  # As of the last replan.
        factor = policy.name != "fcfs" and policy.tail_guard
        self._guard = TailGuard(factor, prices) if factor else None
        self._plan: Plan | None = None
        self._planned_step = 0.0
        self._arrivals_until_replan = 0.0
        self._step = self._full_step = self._now_s = 0.0
        self._done_s = self._busy_s = 0.0

    @property
    def cost_s(self) -> float:
        """How long one engine would take to work it off."""
        self._table.compact()
        return float(self._table[Column.COST_S].sum())

    def advance(self, now_s: float) -> None:
        elapsed_s, self._now_s = now_s - self._now_s, now_s
        steps = elapsed_s / self._prices.step_s
        self._step += steps
        self._full_step += elapsed_s / self._prices.full_step_s
        if self.jobs:
            kept = 1 / (1 + steps / LONGEST_WAIT_STEPS)
            self._busy_s = self._busy_s * kept + elapsed_s
            self._done_s *= kept

    def note_arrival(self, job: Job) -> None:
        """Of every job, whether or not it will have to wait."""
        job.state.arrival_step = self._full_step
        if self._guard:
            self._guard.note_arrival(self._now_s)
        job.state.cost_s = self._prices.expected_s(job)

    def add(self, job: Job) -> None:
        self._table.add(job, self._price(job))
        self._arrivals_until_replan -= 1
        if self._plan and self._policy.batched and self._arrivals_until_replan > 0:
            self._plan.appended[job.state.number] = job
        else:
            self._plan = None

    def put_back(self, job: Job) -> None:
        self._table.add(job, self._price(job))
        self._plan = None

    def remove(self, job: Job) -> None:
        self._table.remove(job)
        self.parked.pop(job.state.number, None)
        if self._plan:
            self._plan.appended.pop(job.state.number, None)
        if not self.jobs:
            self._plan = None

    def count_work(self, cost_s: float) -> None:
        if self.jobs:
            self._done_s = max(0.0, self._done_s + cost_s)

    def park(self, job: Job) -> None:
        job.state.held_by = Wait.SESSIONS
        self._table.park(job, True)
        self.parked[job.state.number] = job
        self._plan = None

    def unpark(self, job: Job) -> None:
        self._table.park(job, False)
        del self.parked[job.state.number]
        self._plan = None

    def record_answer(self, output_tokens: int) -> list[Job]:
        """Return some waiting jobs that are owed a fresh forecast."""
        if self._guard:
            self._guard.note_answer(output_tokens)
        return self._table.in_turn(_JOBS_AT_A_TIME)

    def reprice(self, job: Job) -> None:
        self._table.update(job, self._price(job))

    def head(self, skipped: Container[Job], credit_s: float) -> tuple[SortKey, Job] | None:
        """A far cheaper job that costs at most `credit_s` may pass those that are overdue."""
        # With no window the whole order is known, and only arrivals change it.
        stale = self._policy.window and self._step - self._planned_step >= _REPLAN_STEPS
        if (
            stale
            or not self._plan
            or (not self._plan.first() and len(self.jobs) > len(self.parked))
        ):
            self._timed(self._replan)
        assert self._plan
        job, reason = self._plan.first(skipped), Reason.PLANNED
        if overdue := self.overdue:
            credit_s = min(credit_s, CHEAP_SHARE * self._table.oldest().state.cost_s)
        if self._guard and job and self._shuts_out(job, oldest := self._table.oldest()):
            job = None if oldest in skipped else oldest
        elif self._guard and job and job.state.cost_s <= credit_s:
            reason = Reason.CHEAP
        elif overdue and (oldest := self._table.oldest()) not in skipped:
            job, reason = oldest, Reason.OVERDUE
        if job is None:
            return None
        if reason is Reason.OVERDUE or self._policy.name == "fcfs":
            return SortKey(job.priority, reason, job.state.arrival_s - self._now_s), job
        return SortKey(job.priority, reason, self._measure(job).rank), job

    @property
    def overdue(self) -> bool:
        guard = self._guard
        return bool(guard and self.jobs and guard.is_overdue(self._table.oldest(), self._full_step))

    @property
    def late(self) -> bool:
        return bool(self._guard and self._guard.late)

    @property
    def seconds_per_cost(self) -> float:
        """As measured under load. Other classes, tenants and replicas take their part too."""
        prior_s = SHORTEST_WAIT_STEPS * self._prices.step_s
        return (self._busy_s + prior_s) / (self._done_s + prior_s * self._prices.engines)

    def _shuts_out(self, job: Job, older: Job) -> bool:
        """Of two jobs that cannot share an engine, each costs its whole run."""
        prices = self._prices
        return (
            older.state.number not in self.parked
            and self._measure(job).size + self._measure(older).size > prices.budget
            and prices.run_s(job, job.forecast.mean) > prices.run_s(older, older.forecast.mean)
        )

    def _measure(self, job: Job) -> Measures:
        """Costs are ranked in steps, the unit in which replicas compare them."""
        return self._policy.measure(job, job.state.cost_s / self._prices.step_time.terms.base_s)

    def _price(self, job: Job) -> tuple[float, ...]:
        forecast, prices = job.forecast, self._prices
        job.state.cost_s = prices.expected_s(job)
        deadline_s = math.inf if job.deadline_s is None else job.deadline_s
        longest_s = job.timeout_hint_s or math.inf
        if job.deadline_s is not None:
            # Plan for a long answer, but do not give up on one that is likely to be shorter.
            longest_s = max(
                deadline_s - prices.run_s(job, forecast.high),
                (deadline_s - prices.run_s(job, forecast.median)) / 2,
            )
        return *self._measure(job), job.state.cost_s, forecast.high, longest_s, deadline_s

    def _replan(self) -> None:
        table = self._table
        table.compact()
        numbers, size, weight = table.best(self._policy.window)
        order = self._policy.order(size, weight, self._prices.budget, len(self.jobs))
        self._plan = Plan((int(numbers[position]) for position in order), self.jobs)
        self._plan.first()
        self._planned_step = self._step
        self._arrivals_until_replan = (len(self.jobs) - len(self.parked)) / 2
        work_s = table[Column.COST_S] * self.seconds_per_cost
        self.hopeless = deadlines.hopeless(table, work_s, self._now_s)
        if self._guard:
            self._guard.review(table, work_s, self._now_s)
