"""The waiting jobs of one model, priority class and tenant, and which of them should go next.

This is Sorted-F-Online's slow timescale: a plan stands for ten steps, unless it runs out or the
arrivals since reach half of the backlog that it was made for. A parked job, one that waits for a
session's place, is left out of plans.
"""

import math
from collections.abc import Callable, Container
from enum import IntEnum
from typing import NamedTuple

from gateway.scheduling import deadlines
from gateway.scheduling.cost import Prices
from gateway.scheduling.guard import LONGEST_WAIT_STEPS, TailGuard
from gateway.scheduling.job import Job, Wait
from gateway.scheduling.plan import Plan
from gateway.scheduling.policy import Measures, Policy
from gateway.scheduling.table import Column, Table

_REPLAN_STEPS = 10
_JOBS_AT_A_TIME = 8  # Bounds the work that one answer or one replan causes.
_LONG_OUTPUT_MEMORY = 300  # In answers.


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
        guarded = policy.tail_guard and policy.name != "fcfs"
        self._guard = TailGuard(policy.tail_guard) if policy.tail_guard and guarded else None
        self._plan: Plan | None = None
        self._planned_step = 0.0
        self._arrivals_until_replan = 0.0
        self._step = self._now_s = 0.0
        self._done_s = self._busy_s = self._long_output = 0.0

    @property
    def cost_s(self) -> float:
        """How long one engine would take to work it off."""
        self._table.compact()
        return float(self._table[Column.COST_S].sum())

    def advance(self, now_s: float) -> None:
        elapsed_s, self._now_s = now_s - self._now_s, now_s
        steps = elapsed_s / self._prices.step_s
        self._step += steps
        if self.jobs:
            kept = 1 / (1 + steps / LONGEST_WAIT_STEPS)
            self._busy_s = self._busy_s * kept + elapsed_s
            self._done_s *= kept

    def note_arrival(self, job: Job) -> None:
        """Of every job, whether or not it will have to wait."""
        job.state.arrival_step = self._step
        job.state.cost_s = self._prices.cost(
            job, job.forecast.mean, job.forecast.mean_square
        ).total_s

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

    def park(self, job: Job) -> None:
        job.state.held_by = Wait.SESSIONS
        self._table.park(job, True)
        self.parked[job.state.number] = job
        self._plan = None

    def unpark(self, job: Job) -> None:
        self._table.park(job, False)
        del self.parked[job.state.number]
        self._plan = None

    def record_answer(self, cost_s: float, output_tokens: int) -> list[Job]:
        """Count finished work, and return some waiting jobs that are owed a fresh forecast."""
        self._long_output = max(self._long_output * (1 - 1 / _LONG_OUTPUT_MEMORY), output_tokens)
        if not self.jobs:
            return []
        self._done_s += cost_s
        return self._table.in_turn(_JOBS_AT_A_TIME)

    def reprice(self, job: Job) -> None:
        self._table.update(job, self._price(job))

    def head(self, skipped: Container[Job], credit_s: float) -> tuple[SortKey, Job] | None:
        """A job that costs at most `credit_s` may pass those that are overdue."""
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
        if self._guard and job and job.state.cost_s <= credit_s:
            reason = Reason.CHEAP
        elif self.overdue and (oldest := self._table.oldest()) not in skipped:
            job, reason = oldest, Reason.OVERDUE
        if job is None:
            return None
        if reason is Reason.OVERDUE or self._policy.name == "fcfs":
            return SortKey(job.priority, reason, job.state.arrival_s - self._now_s), job
        return SortKey(job.priority, reason, self._measure(job).rank), job

    @property
    def overdue(self) -> bool:
        guard = self._guard
        return bool(guard and self.jobs and guard.is_overdue(self._table.oldest(), self._step))

    @property
    def behind(self) -> bool:
        """Whether the tail needs all the throughput that the engines have."""
        return bool(self._guard and self._guard.behind)

    @property
    def seconds_per_cost(self) -> float:
        """As measured under load. Other classes, tenants and replicas take their part too."""
        prior_s = _REPLAN_STEPS**2 * self._prices.step_s
        return (self._busy_s + prior_s) / (self._done_s + prior_s * self._prices.engines)

    def _measure(self, job: Job) -> Measures:
        """Costs are ranked in steps, the unit in which replicas compare them."""
        return self._policy.measure(job, job.state.cost_s / self._prices.step_time.terms.base_s)

    def _price(self, job: Job) -> tuple[float, ...]:
        forecast, prices = job.forecast, self._prices
        cost = prices.cost(job, forecast.mean, forecast.mean_square)
        job.state.cost_s = cost.total_s
        deadline_s = math.inf if job.deadline_s is None else job.deadline_s
        longest_s = job.timeout_hint_s or math.inf
        if job.deadline_s is not None:
            # Plan for a long answer, but do not give up on one that is likely to be shorter.
            longest_s = max(
                deadline_s - prices.run_s(job, forecast.high),
                (deadline_s - prices.run_s(job, forecast.median)) / 2,
            )
        measures = self._measure(job)
        return *measures, cost.total_s, cost.base_s, longest_s, deadline_s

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
        self.hopeless = deadlines.hopeless(table, work_s, self._now_s, _JOBS_AT_A_TIME)
        if self._guard:
            self._guard.review(table, work_s, self._prices, self._long_output, self._now_s)
