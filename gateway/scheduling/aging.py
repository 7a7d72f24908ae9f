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

# A waiting job's sort key decays exponentially. The time constant is this share of the latency that
# FCFS would give, times the `tail_guard` setting.
_SHARE_OF_FCFS_LATENCY = 0.4
# A waiting job's sort key decays exponentially. The decay time is capped at about this many engine
# steps. Without a cap it would grow with the backlog, and an endless overload would starve costly
# jobs.
MAX_AGING_STEPS = 4000
# The costliest jobs are served nearly FCFS: above a cap, the sort key grows only with this power of
# the cost. That still orders jobs that arrive at the same time.
_POWER_ABOVE_CEILING = 0.1
# We estimate a job's extra delay as all the work of the cheaper jobs that overtake it. That is too
# high by about this factor, since much of that work runs beside the job and not before it.
_OVERTAKING_OVERESTIMATE = 3.5
# We keep the costs of this many recent arrivals. They determine the cost above which jobs are
# served nearly FCFS.
_RECENT_ARRIVALS = 256
# Assume closed-loop load once concurrency has come back to the same peak this many times.
_CLOSED_LOOP_RETURNS = 8
# We treat the load as closed-loop only while concurrency stays above this share of its peak, since
# closed-loop clients send again at once.
_CLOSED_LOOP_FLOOR = 0.5


class Aging(NamedTuple):
    """How waiting changes the order of one backlog. The default is to order by cost alone."""

    # The time constant with which a waiting job's sort key decays, so that old jobs move forward.
    time_s: float = math.inf
    ceiling: float = math.inf  # Costs above it count as nearly equal, so those jobs go by arrival.
    is_fcfs: bool = False  # The load is a closed loop, so ignore costs and serve by arrival.

    def factor(self, rank: Values | float, waited_s: Values | float) -> Values:
        """The factor by which a job's sort key shrinks after it has waited for `waited_s`."""
        flattening = np.maximum(1, rank / self.ceiling) ** (_POWER_ABOVE_CEILING - 1)
        return np.asarray(flattening * np.exp(-waited_s / self.time_s))


class Arrivals:
    """What one backlog has seen arrive, including the jobs that did not have to wait."""

    def __init__(self) -> None:
        # For each recent arrival: its sort key, its engine time, the number of turns that its
        # session has left, and the upper end of its predicted output length.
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
            # N closed-loop clients never have more than N requests open, and soon have N open
            # again. This load has broken that pattern, so restart the detection.
            self._forget_peak()

    def note_end(self) -> None:
        self._open = max(0, self._open - 1)
        if self._open < _CLOSED_LOOP_FLOOR * self._peak:
            self._forget_peak()

    def _forget_peak(self) -> None:
        self._peak, self._returns_to_peak, self._since_peak = self._open, 0, 0


def choose_aging(
    tail_guard: float | None, arrivals: Arrivals, drain_s: float, step_s: float, is_bounded: bool
) -> Aging:
    """Choose how fast waiting jobs gain priority, in a queue that takes `drain_s` to work off.

    `is_bounded` says that every job has a deadline tight enough to cap its wait. That protects the
    tail already, so jobs then do not age.
    """
    if not (tail_guard and arrivals.recent):
        return Aging()
    # With a fixed number of clients, the mean latency is the same in any serving order (Little's
    # law), and sorting by cost only worsens the tail. So a closed loop is served FCFS.
    is_fcfs = arrivals.is_closed_loop
    if is_bounded:
        return Aging(is_fcfs=is_fcfs)
    ranks, costs_s, turns, outputs = np.array(sorted(arrivals.recent)).T
    fcfs_latency_s = drain_s + float(outputs.mean()) * step_s
    fcfs_latency_s = min(fcfs_latency_s, MAX_AGING_STEPS * step_s / _SHARE_OF_FCFS_LATENCY)
    time_s = tail_guard * _SHARE_OF_FCFS_LATENCY * fcfs_latency_s
    # Estimate, for each sort key r, how much work overtakes a job with that key. A job with a lower
    # key q overtakes it by arriving within time_s * ln(r / q) after it. So multiply that time by
    # q's share of all arriving work, and add up the products over all q < r.
    log_ranks, shares = np.log(ranks), costs_s * turns / costs_s.sum()
    overtaking_s = time_s * (log_ranks * shares.cumsum() - (log_ranks * shares).cumsum())
    # The costlier a job, the more work overtakes it. Find the sort key at which that delay reaches
    # the excess over FCFS that we allow. All higher sort keys are capped near this one.
    allowed_s = _OVERTAKING_OVERESTIMATE * (tail_guard - 1) * min(drain_s, fcfs_latency_s)
    ceiling = math.exp(np.interp(allowed_s, overtaking_s, log_ranks))
    return Aging(time_s, ceiling, is_fcfs)
