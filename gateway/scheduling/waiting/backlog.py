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
from gateway.scheduling.engine.clock import MEMORY
from gateway.scheduling.job import Job
from gateway.scheduling.policy import Measures, Policy
from gateway.scheduling.waiting import deadlines
from gateway.scheduling.waiting.aging import MOST_STEPS, Aging, turns_counted
from gateway.scheduling.waiting.table import Column, Table

Timed: TypeAlias = Callable[[Callable[[], None]], None]

_REPLAN_STEPS = 10
_REFILLS_A_ROTATION = 2  # If sessions took turns faster, misses would use up the gain.


class Backlog:
    def __init__(self, policy: Policy, prices: Prices, timed: Timed) -> None:
        self.policy = policy
        self.aging = Aging(None if policy.name == "fcfs" else policy.tail_guard)
        self.table = Table()
        self.jobs = self.table.jobs
        self.parked: dict[int, Job] = {}
        self.hopeless: list[Job] = []  # As of the last replan.
        self._prices = prices
        self._timed = timed
        # A plan is computed only as far as it is read. Arrivals since come after it.
        self._read: dict[Job, None] = {}
        self._unread: Iterator[Job] = iter(())
        self._appended: dict[Job, None] = {}
        self._steps_until_replan = self._arrivals_until_replan = 0.0
        self._now_s = self._backlog_s = self._done_s = self._busy_s = 0.0
        self._turn = 0

    @property
    def seconds_per_cost(self) -> float:
        """As measured under load. Other classes, tenants and replicas take their part too."""
        prior_s = MEMORY * self._prices.step_time.terms.base_s
        return (self._busy_s + prior_s) / (self._done_s + prior_s * self._prices.engines)

    def advance(self, now_s: float) -> None:
        elapsed_s, self._now_s = now_s - self._now_s, now_s
        steps = elapsed_s / self._prices.step_s
        self._steps_until_replan -= steps
        if self.jobs:
            kept = 1 / (1 + steps / MOST_STEPS)
            self._busy_s = self._busy_s * kept + elapsed_s
            self._done_s *= kept

    def count_work(self, cost_s: float) -> None:
        if self.jobs:
            self._done_s = max(0.0, self._done_s + cost_s)

    def note_arrival(self, job: Job) -> None:
        """Of every job, whether or not it will have to wait."""
        job.state.cost_s = self._prices.expected_s(job)
        self.aging.note_arrival(job, self._measure(job).rank)

    def add(self, job: Job, is_new: bool) -> None:
        self._arrivals_until_replan -= (
            1 if is_new and self.jobs and self.policy.batched else math.inf
        )
        self._appended[job] = None
        self.reprice(job)

    def remove(self, job: Job) -> None:
        self.table.remove(job)
        self.parked.pop(job.state.number, None)
        self._read.pop(job, None)
        self._appended.pop(job, None)

    def park(self, job: Job, parked: bool) -> None:
        if parked:
            self.parked[job.state.number] = job
        else:
            del self.parked[job.state.number]
        self._arrivals_until_replan = -math.inf
        self.reprice(job)

    def is_owed_a_place(self, job: Job) -> bool:
        """Once it has waited for the backlog, and for the residents to have had their turn."""
        prices, tokens = self._prices, max(1, job.prompt_tokens)
        refill_s = prices.budget * prices.step_time.compute_s(0, tokens) / tokens
        wait_s = min(self._backlog_s, MOST_STEPS * prices.step_s) + _REFILLS_A_ROTATION * refill_s
        return self._now_s - job.state.arrival_s > (self.policy.tail_guard or math.inf) * wait_s

    def reprice(self, job: Job) -> None:
        job.state.cost_s = self._prices.expected_s(job)
        longest_wait_s = deadlines.longest_wait_s(job, self._prices)
        parked = job.state.number in self.parked
        self.table.write(job, *self._measure(job), job.state.cost_s, longest_wait_s, parked)

    def in_turn(self, count: int) -> list[Job]:
        """The next few jobs of an endless round."""
        start = self._turn if self._turn < len(self.jobs) else 0
        self._turn = min(start + count, len(self.jobs))
        return self.table.jobs_at(np.arange(start, self._turn)) if self.jobs else []

    def head(self, skipped: Container[Job]) -> Job | None:
        # With no window the whole order is known, and only arrivals change it.
        stale = self._arrivals_until_replan <= 0 or (
            self.policy.window and self._steps_until_replan <= 0
        )
        if stale or (len(self.jobs) > len(self.parked) and not self._first(())):
            self._timed(self._replan)
        return self._first(skipped)

    def rank(self, job: Job) -> float:
        """Compares it with the heads of other backlogs. Lower goes first."""
        rank, waited_s = self._measure(job).rank, self._now_s - job.state.arrival_s
        return rank * float(self.aging.factor(rank, waited_s)) if rank else -waited_s

    def _measure(self, job: Job) -> Measures:
        """Costs are ranked in steps, the unit in which replicas compare them."""
        steps = job.state.cost_s / self._prices.step_time.terms.base_s
        return self.policy.measure(job, steps * turns_counted(job))

    def _first(self, skipped: Container[Job]) -> Job | None:
        for job in self._read:
            if job not in skipped:
                return job
        for job in self._unread:
            if job.state.number in self.jobs:
                self._read[job] = None
                if job not in skipped:
                    return job
        return next((job for job in self._appended if job not in skipped), None)

    def _replan(self) -> None:
        table, work_s = self.table, self.table[Column.COST_S] * self.seconds_per_cost
        self._backlog_s = backlog_s = float(work_s.sum())
        self.hopeless = deadlines.hopeless(table, work_s, self._now_s)
        self.aging.review(backlog_s, self._prices.step_s)
        if deadlines.bound_every_wait(table, backlog_s):
            self.aging.suspend()
        self._read, self._unread, self._appended = {}, self._order(), {}
        self._first(())
        self._steps_until_replan = _REPLAN_STEPS
        self._arrivals_until_replan = max(1, len(self.jobs) - len(self.parked)) / 2

    def _order(self) -> Iterator[Job]:
        table, policy = self.table, self.policy
        if self.aging.clients_are_fixed:  # Sorting would only move waiting into the tail.
            yield from table.jobs_at(table.best(policy.window, table[Column.NUMBER]))
            return
        waited_s = self._now_s - table[Column.ARRIVAL_S]
        aged = self.aging.factor(table[Column.RANK], waited_s)
        rows = table.best(policy.window, table[Column.RANK] * aged)
        jobs, size = table.jobs_at(rows), table[Column.SIZE][rows]
        weight = (table[Column.WEIGHT] * aged)[rows]
        # The paper's solvers can leave a large job out of every batch, however little it weighs.
        if jobs and waited_s[rows[0]] > self.aging.seconds:
            yield jobs[0]
        for position in policy.order(size, weight, self._prices.budget, len(self.jobs)):
            yield jobs[position]
