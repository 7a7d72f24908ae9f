"""The cost that orders a job falls as it waits: by a factor of e for each `Aging.seconds`.

So a job is passed only by one that arrives within `seconds * ln(its cost / that one's)` of it.
`seconds` is a share of the latency that order of arrival would give. It has a cap, since under an
endless flood that latency has none. Above a ceiling, costs count nearly alike. The ceiling is
where the work that passes the costliest jobs has used up what `tail_guard` allows.
"""

import math
from collections import deque

import numpy as np

from gateway.scheduling.engine.clock import MEMORY
from gateway.scheduling.engine.residency import is_resident
from gateway.scheduling.job import Job
from gateway.scheduling.paper.solvers import Values

MOST_STEPS = 4000
_SHARE = 0.4
_ABOVE_CEILING = 0.1  # The power of a cost that counts there. It still sorts a burst.
_SLACK = 3.5  # The estimate lets all cheaper work pass in full, which much of it does not need.
_SURE_RETURNS = 8  # Open arrivals get this far once in some hundreds of peaks.


def turns_counted(job: Job) -> float:
    """To serve a turn sooner only brings its session's later ones sooner, so they count too.

    A resident's turn is spared that, since it would lose its context while it waited.
    """
    return (
        1 if is_resident(job, job.state.cached_tokens, job.state.shared_tokens) else job.state.turns
    )


class Aging:
    def __init__(self, tail_guard: float | None) -> None:
        self.seconds = self._ceiling = math.inf
        self._tail_guard = tail_guard
        self._arrivals: deque[tuple[float, ...]] = deque(maxlen=MEMORY)
        self._open = self._peak = self._returns = self._since_peak = 0

    @property
    def clients_are_fixed(self) -> bool:
        """Their mean latency is their number over the throughput, in any order.

        They show as a count of open jobs that keeps coming back to its peak, and never passes it.
        """
        return bool(self._tail_guard) and self._returns >= _SURE_RETURNS

    def note_arrival(self, job: Job, rank: float) -> None:
        self._arrivals.append((rank, job.state.cost_s, turns_counted(job), job.forecast.high))
        self._open += 1
        self._since_peak += 1
        if self._open == self._peak:
            self._returns, self._since_peak = self._returns + 1, 0
        elif self._open > self._peak or self._since_peak > self._peak:
            self._peak, self._returns, self._since_peak = self._open, 0, 0

    def note_end(self) -> None:
        self._open = max(0, self._open - 1)
        if self._open < self._peak / 2:  # These clients do not send again at once.
            self._peak, self._returns, self._since_peak = self._open, 0, 0

    def review(self, backlog_s: float, step_s: float) -> None:
        """`backlog_s` is how long the backlog would take to drain."""
        if not (self._tail_guard and self._arrivals):
            return
        ranks, costs_s, turns, outputs = np.array(sorted(self._arrivals)).T
        latency_s = backlog_s + float(outputs.mean()) * step_s
        latency_s = min(latency_s, MOST_STEPS * step_s / _SHARE)
        self.seconds = self._tail_guard * _SHARE * latency_s
        logs, shares = np.log(ranks), costs_s * turns / costs_s.sum()
        passing_s = self.seconds * (logs * shares.cumsum() - (logs * shares).cumsum())
        allowed_s = _SLACK * (self._tail_guard - 1) * min(backlog_s, latency_s)
        self._ceiling = math.exp(np.interp(allowed_s, passing_s, logs))

    def suspend(self) -> None:
        """Until the next review."""
        self.seconds = self._ceiling = math.inf

    def factor(self, rank: Values | float, waited_s: Values | float) -> Values:
        """What is left of a job's rank and weight."""
        flattened = np.maximum(1, rank / self._ceiling) ** (_ABOVE_CEILING - 1)
        return np.asarray(flattened * np.exp(-waited_s / self.seconds))
