"""The tail guard: the cheapest job goes first, unless the oldest is overdue.

Jobs are overdue when serving them in order of arrival is the only way left to end them within
`factor` times the bare engine's slowest answers. Under endless overload those have no limit, so any
job is also overdue after `LONGEST_WAIT_STEPS` steps of a full engine.
"""

import math
from collections import deque

import numpy as np

from gateway.scheduling.cost import Prices
from gateway.scheduling.engine.clock import MEMORY
from gateway.scheduling.job import Job
from gateway.scheduling.paper.solvers import Values
from gateway.scheduling.waiting.table import Column, Table

LONGEST_WAIT_STEPS = 4000
SHORTEST_WAIT_STEPS = 100
# Of an overdue job's cost: the most for one that passes it, or for all while allowances are broken.
CHEAP_SHARE = 1 / 4
_TRUST = 0.75  # Overrating the work ahead costs the tail more than underrating it costs the mean.
_FORGETTING = 1 / 4  # Seconds a second, of the longest wait so far.
_MOST_WAITS = 4  # A short backlog would not fill the bare engine, so its steps would stay quick.


class TailGuard:
    def __init__(self, factor: float, prices: Prices) -> None:
        self.late = False  # Whether a job has waited for longer than it was allowed.
        self._factor = factor
        self._prices = prices
        self._outputs: deque[int] = deque(maxlen=MEMORY)
        self._last_arrival_s = self._reviewed_s = self._longest_s = 0.0
        self._last_overdue = -1

    def note_arrival(self, now_s: float) -> None:
        self._last_arrival_s = now_s

    def note_answer(self, output_tokens: int) -> None:
        self._outputs.append(output_tokens)

    def is_overdue(self, oldest: Job, step: float) -> bool:
        state = oldest.state
        return state.number <= self._last_overdue or step >= state.arrival_step + LONGEST_WAIT_STEPS

    def review(self, table: Table, work_s: Values, now_s: float) -> None:
        """`work_s` is how long each waiting job keeps the engines from the next."""
        waited_s, work_s = now_s - table[Column.ARRIVAL_S], _TRUST * work_s
        allowed_s = self._allowed_s(table, float(work_s.sum()), waited_s.max(initial=0), now_s)
        own_s, has_deadline = table[Column.LONGEST_WAIT_S], np.isfinite(table[Column.DEADLINE_S])
        # A near deadline bounds a wait by itself, and more are met if the cheapest go first.
        allowed_s[has_deadline & (own_s < _MOST_WAITS * allowed_s)] = math.inf
        self.late = bool((waited_s > allowed_s).any())
        wait_s = waited_s + work_s.cumsum() - work_s
        # A client's timeout makes older jobs go first too, so it gets no job past one of them.
        gives_up = ~has_deadline & (wait_s > own_s / 2) & (wait_s < own_s)
        rows = np.flatnonzero((wait_s > allowed_s) | gives_up)
        self._last_overdue = int(table[Column.NUMBER][rows[-1]]) if len(rows) else -1

    def _allowed_s(self, table: Table, backlog_s: float, oldest_s: float, now_s: float) -> Values:
        """How long each job may wait."""
        prices = self._prices
        # Only a wait that came about is remembered, so that one wild forecast does not linger.
        self._longest_s -= _FORGETTING * (now_s - self._reviewed_s)
        self._longest_s, self._reviewed_s = max(self._longest_s, min(backlog_s, oldest_s)), now_s
        wait_s = self._factor * max(backlog_s, self._longest_s)
        # On the bare engine, the longest wait and a long answer seldom fall on one job.
        long_output = min(sorted(self._outputs)[-2:], default=0)
        latency_s = math.hypot(wait_s, self._factor * long_output * prices.full_step_s)
        own_s = latency_s - table[Column.OUTPUT_TOKENS] * prices.step_s
        # On the bare engine the resident sessions would miss too, and be in the queue.
        own_s = np.maximum(own_s, 2 * wait_s * table[Column.PARKED])
        newest_s = now_s - self._last_arrival_s + backlog_s  # Even in order of arrival.
        least_s = max(self._longest_s, newest_s, SHORTEST_WAIT_STEPS * prices.step_s)
        return np.maximum(np.minimum(own_s, _MOST_WAITS * wait_s), least_s)


class Credit:
    """What cheap jobs may still take ahead of overdue ones. Overdue jobs earn it as they go."""

    def __init__(self) -> None:
        self.left_s = 0.0

    def earn(self, overdue_s: float, late: bool) -> None:
        earned_s = overdue_s * (CHEAP_SHARE if late else 1)
        self.left_s = min(self.left_s + earned_s, max(self.left_s, 2 * earned_s))

    def spend(self, cost_s: float) -> None:
        self.left_s -= cost_s
