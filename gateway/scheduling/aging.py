"""Protects the tail: the cost by which a job is ordered falls as the job waits.

It falls by a factor of e in each aging time. So a job is overtaken only by jobs that arrive within
`aging time * ln(its cost / their cost)` of it, and none starves. `choose_aging` sets that time.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from gateway.scheduling.job import Job
from gateway.scheduling.sessions import counted_turns
from gateway.scheduling.sorted_f import Values

# The aging time is this share of the latency that FCFS would give, times `tail_guard`.
_SHARE_OF_FCFS_LATENCY = 0.4
# It is at most this many steps, times `tail_guard`. An endless flood would else raise it for ever.
MAX_AGING_STEPS = 4000
# Above the ceiling a cost counts only to this power, which is just enough to sort a burst.
_POWER_ABOVE_CEILING = 0.1
# The work that overtakes a job is overestimated by about this factor: much would end before it.
_OVERTAKING_OVERESTIMATE = 3.5
# The ceiling is worked out from the costs of this many recent arrivals.
_RECENT_ARRIVALS = 256
# Assume closed-loop load once concurrency has come back to the same peak this many times.
_CLOSED_LOOP_RETURNS = 8
# Closed-loop clients send again at once, so concurrency never falls below this share of its peak.
_CLOSED_LOOP_FLOOR = 0.5


class Aging(NamedTuple):
    """How waiting changes the order of one backlog. The default is to order by cost alone."""

    time_s: float = math.inf  # A waiting job's cost falls by a factor of e in this time.
    ceiling: float = math.inf  # Costs above it count as nearly equal, so those jobs go by arrival.
    is_fcfs: bool = False  # Ignore costs altogether, and serve in order of arrival.

    def factor(self, rank: Values | float, waited_s: Values | float) -> Values:
        """What to multiply a job's rank by, after it has waited for `waited_s`."""
        flattening = np.maximum(1, rank / self.ceiling) ** (_POWER_ABOVE_CEILING - 1)
        return np.asarray(flattening * np.exp(-waited_s / self.time_s))


class Arrivals:
    """What one backlog has seen arrive, including the jobs that did not have to wait."""

    def __init__(self) -> None:
        # The rank, cost, counted turns and longest likely output of each.
        self.recent: deque[tuple[float, ...]] = deque(maxlen=_RECENT_ARRIVALS)
        self._open = self._peak = self._returns_to_peak = self._since_peak = 0

    @property
    def is_closed_loop(self) -> bool:
        """Whether a fixed number of clients each send a request as soon as the last one ends."""
        return self._returns_to_peak >= _CLOSED_LOOP_RETURNS

    def note_arrival(self, job: Job, rank: float) -> None:
        self.recent.append((rank, job.state.cost_s, counted_turns(job), job.forecast.high))
        self._open += 1
        self._since_peak += 1
        if self._open == self._peak:
            self._returns_to_peak, self._since_peak = self._returns_to_peak + 1, 0
        elif self._open > self._peak or self._since_peak > self._peak:
            self._forget_peak()  # It was exceeded, or a whole round of arrivals did not reach it.

    def note_end(self) -> None:
        self._open = max(0, self._open - 1)
        if self._open < _CLOSED_LOOP_FLOOR * self._peak:
            self._forget_peak()

    def _forget_peak(self) -> None:
        self._peak, self._returns_to_peak, self._since_peak = self._open, 0, 0


def choose_aging(
    tail_guard: float | None, arrivals: Arrivals, drain_s: float, step_s: float, is_bounded: bool
) -> Aging:
    """Choose the aging of a backlog that would take `drain_s` to work off.

    `is_bounded` says that near deadlines limit every job's wait, which protects the tail already.
    """
    if not (tail_guard and arrivals.recent):
        return Aging()
    # By Little's law no order changes a closed loop's mean latency. Sorting only harms its tail.
    if is_bounded:
        return Aging(is_fcfs=arrivals.is_closed_loop)
    ranks, costs_s, turns, outputs = np.array(sorted(arrivals.recent)).T
    fcfs_latency_s = drain_s + float(outputs.mean()) * step_s
    fcfs_latency_s = min(fcfs_latency_s, MAX_AGING_STEPS * step_s / _SHARE_OF_FCFS_LATENCY)
    time_s = tail_guard * _SHARE_OF_FCFS_LATENCY * fcfs_latency_s
    # For each rank, add up the cheaper work that arrives soon enough to overtake a job of that rank.
    log_ranks, shares = np.log(ranks), costs_s * turns / costs_s.sum()
    overtaking_s = time_s * (log_ranks * shares.cumsum() - (log_ranks * shares).cumsum())
    # The ceiling is the rank at which that work uses up the extra delay that `tail_guard` allows.
    allowed_s = _OVERTAKING_OVERESTIMATE * (tail_guard - 1) * min(drain_s, fcfs_latency_s)
    ceiling = math.exp(np.interp(allowed_s, overtaking_s, log_ranks))
    return Aging(time_s, ceiling, arrivals.is_closed_loop)
