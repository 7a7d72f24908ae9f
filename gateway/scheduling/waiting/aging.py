"""The cost that orders a job falls as it waits: by a factor of e for each `aging_s`.

So a job is passed only by one that arrives within `aging_s * ln(its cost / that one's)` of it.
`aging_s` is a share of the wait that order of arrival would give, which keeps the tail in
proportion to the bare engine's. It has a cap, since under an endless flood that wait has none.
"""

_BACKLOG_SHARE = 0.4
LEAST_STEPS = 90
MOST_STEPS = 4000
_SURE_RETURNS = 8  # Open arrivals get this far once in some hundreds of peaks.


def aging_s(tail_guard: float, backlog_s: float, step_s: float) -> float:
    """`backlog_s` is how long the backlog would take to drain."""
    steps = _BACKLOG_SHARE * backlog_s / step_s
    return tail_guard * max(LEAST_STEPS, min(steps, MOST_STEPS)) * step_s


class Clients:
    """Notices a fixed number of clients, each of which sends again when it is answered.

    Their mean latency is their number over the throughput, in any order. They show as a count of
    open jobs that keeps coming back to its peak, and never passes it.
    """

    def __init__(self) -> None:
        self._open = self._peak = self._returns = self._since_peak = 0

    @property
    def are_fixed(self) -> bool:
        return self._returns >= _SURE_RETURNS

    def arrived(self) -> None:
        self._open += 1
        self._since_peak += 1
        if self._open == self._peak:
            self._returns, self._since_peak = self._returns + 1, 0
        elif self._open > self._peak or self._since_peak > self._peak:
            self._peak, self._returns, self._since_peak = self._open, 0, 0

    def left(self) -> None:
        self._open = max(0, self._open - 1)
