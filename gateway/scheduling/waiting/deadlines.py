"""Which jobs to refuse: those that would be late in order of arrival and in order of cost alike.

Under overload the cheapest go first, so the costliest are refused and the most end in time. No
job's deadline counts against another, so a tight one gains nothing.
"""

import math

import numpy as np

from gateway.scheduling.cost import Prices
from gateway.scheduling.job import Job
from gateway.scheduling.paper.solvers import Indices, Values
from gateway.scheduling.waiting.table import Column, Table

_NEAR = 4  # Times the backlog.
_ARRIVALS = 1.5  # Cheaper jobs keep coming, and add to the work ahead.


def longest_wait_s(job: Job, prices: Prices) -> float:
    """Plan for a long answer, but do not give up on one that is likely to be shorter."""
    if job.deadline_s is None:
        return math.inf
    return max(
        job.deadline_s - prices.run_s(job, job.forecast.high),
        (job.deadline_s - prices.run_s(job, job.forecast.median)) / 2,
    )


def hopeless(table: Table, work_s: Values, now_s: float) -> list[Job]:
    """`work_s` is how long each waiting job keeps the engines from the next."""
    if np.isinf(table[Column.LONGEST_WAIT_S]).all():
        return []
    by_cost_s = _ahead_s(work_s, np.lexsort((table[Column.NUMBER], work_s)))
    ahead_s = np.minimum(_ARRIVALS * by_cost_s, _ahead_s(work_s, table[Column.NUMBER].argsort()))
    late = now_s - table[Column.ARRIVAL_S] + ahead_s > table[Column.LONGEST_WAIT_S]
    return table.jobs_at(np.flatnonzero(late))


def _ahead_s(work_s: Values, order: Indices) -> Values:
    through_s = np.empty_like(work_s)
    through_s[order] = work_s[order].cumsum()
    return through_s - work_s


def bound_every_wait(table: Table, backlog_s: float) -> bool:
    """Near deadlines guard the tail themselves, and more are met if the cheapest go first."""
    return bool((table[Column.LONGEST_WAIT_S] < _NEAR * backlog_s).all())
