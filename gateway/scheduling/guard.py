"""The tail guard: the cheapest job goes first, unless the oldest is overdue.

Jobs are overdue when serving them in order of arrival is the only way left to keep their waits
within `factor` times the longest that the bare engine would cause. Under endless overload that
longest wait has no limit, so any job is overdue after `LONGEST_WAIT_STEPS`.
"""

import numpy as np

from gateway.scheduling.cost import Prices
from gateway.scheduling.job import Job
from gateway.scheduling.solvers import Values
from gateway.scheduling.table import Column, Table

LONGEST_WAIT_STEPS = 4000
CHEAP_SHARE = 0.25  # Of the engines' time, kept for the cheapest jobs while others are overdue.
_SHORTEST_WAIT_STEPS = 100
_FORGETTING = 0.25  # Seconds a second, of the longest wait so far.
_TRUST = 1.0
_MOST_SLOWER = 2.0


class TailGuard:
    def __init__(self, factor: float) -> None:
        self.allowed_s = 0.0
        self.behind = False  # Whether waits are about to pass `allowed_s`.
        self._factor = factor
        self._reviewed_s = 0.0
        self._last_overdue = -1

    def is_overdue(self, oldest: Job, step: float) -> bool:
        state = oldest.state
        return state.number <= self._last_overdue or step >= state.arrival_step + LONGEST_WAIT_STEPS

    def review(
        self, table: Table, work_s: Values, prices: Prices, long_output: float, now_s: float
    ) -> None:
        """`work_s` is how long each waiting job keeps the engines from the next."""
        # The bare engine would take them all in, and so run a long answer more slowly.
        base_s = prices.step_time.terms.base_s
        full_step_s = base_s * table[Column.COST_S].sum() / table[Column.BASE_S].sum()
        all_s = float(work_s.sum())
        slower_s = max(0.0, min(long_output * (full_step_s - prices.step_s), _MOST_SLOWER * all_s))
        self.allowed_s = max(
            self._factor * (_TRUST * all_s + slower_s),
            self.allowed_s - _FORGETTING * (now_s - self._reviewed_s),
            _SHORTEST_WAIT_STEPS * prices.step_s,
        )
        self._reviewed_s = now_s
        wait_s = now_s - table[Column.ARRIVAL_S] + _TRUST * (work_s.cumsum() - work_s)
        # A deadline can make older jobs go first too, so it never gets a job past one of them.
        own_s = table[Column.LONGEST_WAIT_S]
        late = wait_s > self.allowed_s
        self.behind = bool(late.any())
        rows = np.flatnonzero(late | ((wait_s > own_s / 2) & (wait_s < own_s)))
        self._last_overdue = int(table[Column.NUMBER][rows[0]]) if len(rows) else -1
