"""The waiting jobs of one model, priority class and tenant, and which of them should go next.

This is Sorted-F-Online's slow timescale: a plan stands for ten steps, unless it runs out or the
arrivals since reach half of the backlog that it was made for. A parked job, one that waits for a
session's place, is left out of plans.
"""

import math
from collections.abc import Callable, Container, Iterator
from typing import TypeAlias

import numpy as np

from gateway.scheduling.cost import Prices
from gateway.scheduling.job import Job
from gateway.scheduling.policy import Measures, Policy
from gateway.scheduling.waiting import aging, deadlines
from gateway.scheduling.waiting.plan import Plan
from gateway.scheduling.waiting.table import Column, Table

Timed: TypeAlias = Callable[[Callable[[], None]], None]

_REPLAN_STEPS = 10
_PARKED_AGINGS = 6  # After so many, a parked job takes a resident session's place.


class Backlog:
    def __init__(self, policy: Policy, prices: Prices, timed: Timed) -> None:
        self.policy = policy
        self._prices = prices
        self._timed = timed
        self.table = Table()
        self.jobs = self.table.jobs
        self.parked: dict[int, Job] = {}
        self.hopeless: list[Job] = []  # As of the last replan.
        self.clients = aging.Clients()
        self._plan: Plan | None = None
        self._aging_s = math.inf
        self._step = self._planned_step = self._arrivals_until_replan = 0.0
        self._now_s = self._done_s = self._busy_s = 0.0

    @property
    def sorts(self) -> bool:
        """With fixed clients, sorting would only move waiting into the tail."""
        return not (self.policy.tail_guard and self.clients.are_fixed)

    @property
    def seconds_per_cost(self) -> float:
        """As measured under load. Other classes, tenants and replicas take their part too."""
        prior_s = aging.LEAST_STEPS * self._prices.step_s
        return (self._busy_s + prior_s) / (self._done_s + prior_s * self._prices.engines)

    def advance(self, now_s: float) -> None:
        elapsed_s, self._now_s = now_s - self._now_s, now_s
        steps = elapsed_s / self._prices.step_s
        self._step += steps
        if self.jobs:
            kept = 1 / (1 + steps / aging.MOST_STEPS)
            self._busy_s = self._busy_s * kept + elapsed_s
            self._done_s *= kept

    def add(self, job: Job, is_new: bool) -> None:
        self.table.add(job, self._price(job))
        self._arrivals_until_replan -= 1
        if is_new and self._plan and self.policy.batched and self._arrivals_until_replan > 0:
            self._plan.appended[job.state.number] = job
        else:
            self._plan = None

    def remove(self, job: Job) -> None:
        self.table.remove(job)
        self.parked.pop(job.state.number, None)
        if self._plan:
            self._plan.appended.pop(job.state.number, None)
        if not self.jobs:
            self._plan = None

    def count_work(self, cost_s: float) -> None:
        if self.jobs:
            self._done_s = max(0.0, self._done_s + cost_s)

    def park(self, job: Job) -> None:
        self.table.park(job, True)
        self.parked[job.state.number] = job
        self._plan = None

    def unpark(self, job: Job) -> None:
        self.table.park(job, False)
        del self.parked[job.state.number]
        self._plan = None

    def is_owed_a_place(self, job: Job) -> bool:
        return self._now_s - job.state.arrival_s > _PARKED_AGINGS * self._aging_s

    def reprice(self, job: Job) -> None:
        self.table.update(job, self._price(job))

    def head(self, skipped: Container[Job]) -> Job | None:
        # With no window the whole order is known, and only arrivals change it.
        stale = self.policy.window and self._step - self._planned_step >= _REPLAN_STEPS
        if (
            stale
            or not self._plan
            or (not self._plan.first() and len(self.jobs) > len(self.parked))
        ):
            self._timed(self._replan)
        assert self._plan
        return self._plan.first(skipped)

    def rank(self, job: Job) -> float:
        """Compares it with the heads of other backlogs. Lower goes first."""
        waited_s = self._now_s - job.state.arrival_s
        if self.policy.name == "fcfs":
            return -waited_s
        return self._measure(job).rank * math.exp(-waited_s / self._aging_s)

    def _measure(self, job: Job) -> Measures:
        """Costs are ranked in steps, the unit in which replicas compare them."""
        return self.policy.measure(job, job.state.cost_s / self._prices.step_time.terms.base_s)

    def _price(self, job: Job) -> tuple[float, ...]:
        job.state.cost_s = self._prices.expected_s(job)
        longest_s = deadlines.longest_wait_s(job, self._prices)
        return *self._measure(job), job.state.cost_s, longest_s, job.timeout_hint_s or math.inf

    def _replan(self) -> None:
        table, policy = self.table, self.policy
        table.compact()
        work_s = table[Column.COST_S] * self.seconds_per_cost
        self.hopeless = deadlines.hopeless(table, work_s, self._now_s)
        if policy.tail_guard:
            backlog_s = float(work_s.sum())
            self._aging_s = min(
                aging.aging_s(policy.tail_guard, backlog_s, self._prices.step_s),
                deadlines.aging_within_timeouts_s(table, backlog_s),
            )
        self._plan = Plan(map(int, self._order()), self.jobs)
        self._plan.first()
        self._planned_step = self._step
        self._arrivals_until_replan = (len(self.jobs) - len(self.parked)) / 2

    def _order(self) -> Iterator[float]:
        table, policy = self.table, self.policy
        if not self.sorts:
            yield from table[Column.NUMBER][table[Column.PARKED] == 0]
            return
        ages = (self._now_s - table[Column.ARRIVAL_S]) / self._aging_s
        numbers, size, weight = table.best(policy.window, np.exp(-ages))
        # The paper's solvers can leave a large job out of every batch, however little it weighs.
        for number in numbers[:1]:
            if self._now_s - self.jobs[int(number)].state.arrival_s > self._aging_s:
                yield number
        for position in policy.order(size, weight, self._prices.budget, len(self.jobs)):
            yield numbers[position]
