"""The waiting jobs of one tenant in one priority class, and which of them goes next.

As in the paper's Sorted-F-Online, the order is planned only now and then, and jobs that arrive in
between go after the plan. Arrivals that reach half the backlog force a new plan, so a short queue
is sorted at nearly every arrival. A parked job waits for prefix cache room, and is in no plan.
"""

import math
from collections.abc import Container, Iterator
from enum import IntEnum

import numpy as np

from gateway.scheduling import deadlines
from gateway.scheduling.aging import MAX_AGING_STEPS, Aging, Arrivals, choose_aging
from gateway.scheduling.cost import CostModel
from gateway.scheduling.job import Job
from gateway.scheduling.policy import Measures, Policy
from gateway.scheduling.sessions import counted_turns
from gateway.scheduling.sorted_f import Indices, Values

# The order of the waiting jobs is worked out again after this many engine steps (arXiv 2508.06133).
_REPLAN_STEPS = 10
# The drain rate is an EWMA over about this many steps in which the backlog was not empty.
_DRAIN_RATE_STEPS = 4000
# We first assume that a queue has all the engines to itself. That prior weighs as much as measuring
# the queue's drain rate for this many engine steps.
_DRAIN_PRIOR_STEPS = 256
# A new session waits this many times the time to prefill the whole KV cache before it may evict
# another session. Swapping sessions faster would cost more in cache misses than it saves.
_REFILLS_PER_ROTATION = 2


class Column(IntEnum):
    """The fields of the NumPy table of waiting jobs, with which a sort needs no Python loop."""

    NUMBER, ARRIVAL_S, RANK, SIZE, WEIGHT, COST_S, LONGEST_WAIT_S, IS_PARKED = range(8)


class Backlog:
    """A queue in the policy's order, with aging. Reading its head does not remove it."""

    def __init__(self, policy: Policy, costs: CostModel) -> None:
        self.policy = policy
        # The waiting jobs. `jobs[i]` has its numbers at index i of the NumPy table. This is not the
        # order in which they are served.
        self.jobs: list[Job] = []
        self.rows: dict[Job, int] = {}
        self.parked: set[Job] = set()
        self.late: list[Job] = []  # The jobs that the last replan found will miss their deadlines.
        self.arrivals = Arrivals()
        self.aging = Aging()
        self._table = np.zeros((len(Column), 1))
        self._costs = costs
        # Jobs are tried in the order of the next three fields: the jobs that have been sorted so
        # far, a generator that sorts the rest on demand, and the jobs that have arrived since the
        # sort.
        self._solved: dict[Job, None] = {}
        self._unsolved: Iterator[Job] = iter(())
        self._appended: dict[Job, None] = {}
        self._steps_until_replan = self._arrivals_until_replan = 0.0
        self._now_s = self._drain_s = self._busy_s = self._served_s = 0.0
        self._next_sample = 0

    @property
    def work_s(self) -> float:
        """The total cost of the waiting jobs: how long one engine would take for them."""
        return float(self._column(Column.COST_S).sum())

    @property
    def seconds_per_cost(self) -> float:
        """The wall-clock seconds that it has lately taken to serve one second of engine time.

        This is below 1 on a fleet, and higher when other tenants or classes use the engines too.
        """
        prior_s = _DRAIN_PRIOR_STEPS * self._costs.step_model.terms.base_s
        return (self._busy_s + prior_s) / (self._served_s + prior_s * self._costs.engines)

    def advance(self, now_s: float) -> None:
        elapsed_s, self._now_s = now_s - self._now_s, now_s
        steps = elapsed_s / self._costs.step_s
        self._steps_until_replan -= steps
        if self.jobs:
            decay = 1 / (1 + steps / _DRAIN_RATE_STEPS)
            self._busy_s = self._busy_s * decay + elapsed_s
            self._served_s *= decay

    def note_served(self, cost_s: float) -> None:
        """Count work towards the drain rate. A negative cost corrects an earlier forecast."""
        if self.jobs:
            self._served_s = max(0.0, self._served_s + cost_s)

    def note_arrival(self, job: Job) -> None:
        """Estimate a new job's engine time, and add the job to the statistics of arrivals.

        Call this for every job, including those that will start without waiting.
        """
        job.state.cost_s = self._costs.expected_s(job)
        self.arrivals.note_arrival(job, self._measure(job).rank)

    def add(self, job: Job, is_new: bool) -> None:
        """Queue a job. One that is not new was taken off an engine, and gets its old place back."""
        can_append = is_new and self.jobs and self.policy.batched
        self._arrivals_until_replan = self._arrivals_until_replan - 1 if can_append else 0
        if len(self.jobs) == self._table.shape[1]:
            self._table = np.hstack([self._table, self._table])
        self.rows[job], self._appended[job] = len(self.jobs), None
        self.jobs.append(job)
        self.reprice(job)

    def remove(self, job: Job) -> None:
        row, last_job = self.rows.pop(job), self.jobs.pop()
        # Move the last waiting job's entry into the place of the removed one.
        if last_job is not job:
            self.jobs[row], self.rows[last_job] = last_job, row
            self._table[:, row] = self._table[:, len(self.jobs)]
        self.parked.discard(job)
        self._solved.pop(job, None)
        self._appended.pop(job, None)

    def set_parked(self, job: Job, is_parked: bool) -> None:
        if is_parked:
            self.parked.add(job)
        else:
            self.parked.remove(job)
        self._arrivals_until_replan = 0  # Make the next call of `head` sort the queue again.
        self.reprice(job)

    def reprice(self, job: Job) -> None:
        """Recompute a waiting job's stored cost and sort key.

        Call this after its predicted output length or its prefix cache hit has changed.
        """
        state = job.state
        state.cost_s = self._costs.expected_s(job)
        longest_wait_s = deadlines.longest_wait_s(job, self._costs)
        row = state.number, state.arrival_s, *self._measure(job), state.cost_s, longest_wait_s
        self._table[:, self.rows[job]] = *row, job in self.parked

    def sample(self, count: int) -> list[Job]:
        """Up to `count` waiting jobs. Repeated calls go round all of them."""
        start = self._next_sample if self._next_sample < len(self.jobs) else 0
        self._next_sample = min(start + count, len(self.jobs))
        return self.jobs[start : self._next_sample]

    def head(self, skipped: Container[Job]) -> Job | None:
        """The next job to try, leaving out those in `skipped` and those that wait for cache room.

        The queue is sorted again first, if its order is out of date.
        """
        # With `policy.window`, the queue is sorted again every few steps. Without it, only arrivals
        # cause a new sort: that is the offline setting of arXiv 2508.06133, in which jobs do not
        # age.
        has_expired = self.policy.window and self._steps_until_replan <= 0
        has_jobs = len(self.jobs) > len(self.parked)
        if self._arrivals_until_replan <= 0 or has_expired or (has_jobs and not self._first(())):
            self._replan()
        return self._first(skipped)

    def aged_rank(self, job: Job) -> float:
        """A job's rank after aging, to compare it with other backlogs' jobs. Lower goes first."""
        rank, waited_s = self._measure(job).rank, self._now_s - job.state.arrival_s
        return rank * float(self.aging.factor(rank, waited_s)) if rank else -waited_s

    def has_waited_too_long(self, job: Job) -> bool:
        """Whether a new session has waited so long that it may evict another's cached history.

        It must wait for the time that this queue takes to drain, plus the time that it takes to
        prefill the whole KV cache twice, all times `tail_guard`. With no tail guard it never may.
        """
        costs, tokens = self._costs, max(1, job.prompt_tokens)
        refill_s = costs.kv_tokens * costs.step_model.compute_s(0, tokens) / tokens
        wait_s = min(self._drain_s, MAX_AGING_STEPS * costs.step_s)
        wait_s += _REFILLS_PER_ROTATION * refill_s
        return self._now_s - job.state.arrival_s > (self.policy.tail_guard or math.inf) * wait_s

    def _column(self, column: Column) -> Values:
        return self._table[column, : len(self.jobs)]

    def _measure(self, job: Job) -> Measures:
        # The sort key is the cost in engine steps and not in seconds, because gateway replicas
        # compare their jobs in steps.
        cost_steps = job.state.cost_s / self._costs.step_model.terms.base_s
        return self.policy.measure(job, cost_steps * counted_turns(job))

    def _first(self, skipped: Container[Job]) -> Job | None:
        for job in self._solved:
            if job not in skipped:
                return job
        for job in self._unsolved:
            # The job may have started, or its client hung up, since the queue was sorted.
            if job in self.rows:
                self._solved[job] = None
                if job not in skipped:
                    return job
        return next((job for job in self._appended if job not in skipped), None)

    def _replan(self) -> None:
        work_s = self._column(Column.COST_S) * self.seconds_per_cost
        waited_s = self._now_s - self._column(Column.ARRIVAL_S)
        longest_wait_s = self._column(Column.LONGEST_WAIT_S)
        is_late = deadlines.are_late(self._column(Column.NUMBER), work_s, longest_wait_s - waited_s)
        self.late = [self.jobs[row] for row in np.flatnonzero(is_late).tolist()]
        self._drain_s = drain_s = float(work_s.sum())
        guard = None if self.policy.name == "fcfs" else self.policy.tail_guard
        is_bounded = deadlines.are_all_near(longest_wait_s, drain_s)
        self.aging = choose_aging(guard, self.arrivals, drain_s, self._costs.step_s, is_bounded)
        self._solved, self._unsolved, self._appended = {}, self._plan(waited_s), {}
        # `_plan` is a generator that reads the table of waiting jobs. Start it now, before jobs
        # come or go and the table no longer lines up with `waited_s`.
        self._first(())
        self._steps_until_replan = _REPLAN_STEPS
        self._arrivals_until_replan = max(1, len(self.jobs) - len(self.parked)) / 2

    def _plan(self, waited_s: Values) -> Iterator[Job]:
        """Yield the best-ranked jobs in the policy's order."""
        factor = self.aging.factor(self._column(Column.RANK), waited_s)
        aged_rank = self._column(Column.RANK) * factor
        rows = self._best_rows(self._column(Column.NUMBER) if self.aging.is_fcfs else aged_rank)
        jobs = [self.jobs[row] for row in rows.tolist()]
        size, weight = self._column(Column.SIZE)[rows], (self._column(Column.WEIGHT) * factor)[rows]
        if self.aging.is_fcfs:
            yield from jobs
            return
        # Picking jobs in batches that fit the KV cache can pass over a large job for ever. So once
        # waiting has made a job the best-ranked, it goes ahead of all batches.
        if jobs and waited_s[rows[0]] > self.aging.time_s:
            # The loop below yields this job a second time. The consumer, `_first`, skips
            # duplicates.
            yield jobs[0]
        for position in self.policy.order(size, weight, self._costs.kv_tokens, len(self.jobs)):
            yield jobs[position]

    def _best_rows(self, rank: Values) -> Indices:
        """The indices of the waiting jobs with the lowest `rank`, best first.

        There are at most `policy.window` of them. Jobs that wait for prefix cache room are left
        out.
        """
        rows, count = np.flatnonzero(self._column(Column.IS_PARKED) == 0), self.policy.window
        if count is not None and len(rows) > count:
            rows = rows[rank[rows] <= np.partition(rank[rows], count)[count]]
        return rows[np.lexsort((self._column(Column.NUMBER)[rows], rank[rows]))[:count]]
