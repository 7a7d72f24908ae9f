"""Finds the waiting jobs that should be refused because they will miss their deadlines.

A job is refused only if it would be late both under FCFS and in order of cost. Under overload that
refuses the costliest, so the most jobs end in time. A deadline never moves a job forward.

The check runs when a backlog is sorted, so it misses a backlog that no round reaches. The server
still ends such a job when its deadline passes.
"""

import math

import numpy as np
from numpy.typing import NDArray

from gateway.scheduling.cost import CostModel
from gateway.scheduling.job import Job
from gateway.scheduling.sorted_f import Indices, Values

# A deadline is near if it allows a wait of less than this many times the backlog's drain time.
_NEAR_DRAIN_TIMES = 4
# When the cheapest job goes first, the work ahead of a job is multiplied by this, to allow for
# cheaper jobs that will arrive while it waits.
_ARRIVALS_FACTOR = 1.5


def longest_wait_s(job: Job, costs: CostModel) -> float:
    """How long the job can wait in the backlog and still end by its deadline."""
    if job.deadline_s is None:
        return math.inf
    if_long_s = job.deadline_s - costs.latency_s(job, job.forecast.high)
    if_typical_s = job.deadline_s - costs.latency_s(job, job.forecast.median)
    # Allow the wait that meets the deadline if the output is long. That can be very short, so allow
    # at least half of the wait that meets it if the output is typical.
    return max(if_long_s, if_typical_s / 2)


def are_late(numbers: Values, work_s: Values, slack_s: Values) -> NDArray[np.bool_]:
    """For each waiting job, whether the work ahead of it takes longer than it can still wait."""
    if np.isinf(slack_s).all():
        return np.zeros(len(slack_s), bool)
    by_cost_s = _work_ahead_s(work_s, np.lexsort((numbers, work_s)))
    by_arrival_s = _work_ahead_s(work_s, numbers.argsort())
    return np.minimum(_ARRIVALS_FACTOR * by_cost_s, by_arrival_s) > slack_s


def are_all_near(longest_waits_s: Values, drain_s: float) -> bool:
    """Whether every job's deadline limits its wait to a few times the queue's drain time."""
    return bool((longest_waits_s < _NEAR_DRAIN_TIMES * drain_s).all())


def _work_ahead_s(work_s: Values, order: Indices) -> Values:
    through_s = np.empty_like(work_s)
    through_s[order] = work_s[order].cumsum()
    return through_s - work_s
