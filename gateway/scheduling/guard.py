"""The tail guard: lets short requests pass long ones only while that leaves the tail alone.

Two rules, with `factor` as the one setting:

- Deadline. The guard works out the longest wait that first come, first served would cause on the
  same arrivals, and allows each job `factor` times that. While every deadline can still be met,
  the policy chooses freely. Otherwise it chooses among the oldest jobs, those that are due.
- Patience. Under endless overload that wait grows without end, so past `PATIENCE_STEPS` the oldest
  job also gets a fixed share of the engines.
"""

import numpy as np

from gateway.scheduling.table import Table

PATIENCE_STEPS = 3000
PATIENCE_SHARE = 0.1
_LEAST_DEADLINE_STEPS = 100
_CHEAP_STEPS = 10
# Waits that lie ahead rest on forecasts. Overrating them would cost the tail far more than
# underrating them costs the mean.
_TRUST = 0.8
_PEAK_MEMORY = 4  # A longest wait is remembered for this many times its own length.


class TailGuard:
    def __init__(self, factor: float) -> None:
        self._factor = factor
        self._credit_steps = 0.0
        self._patience_turn_step = 0.0
        self._last_turn = -1
        self._peak_wait_s = self._peak_until_s = 0.0

    def earn(self, steps: float, engines: int) -> None:
        """Cheap jobs may pass even those that are due, on the share that `factor` leaves."""
        earned = steps * engines * (1 - 1 / self._factor)
        self._credit_steps = min(self._credit_steps + earned, _CHEAP_STEPS * engines)

    def affords(self, cost_steps: float) -> bool:
        return cost_steps <= min(self._credit_steps, _CHEAP_STEPS)

    def spend(self, cost_steps: float) -> None:
        self._credit_steps -= cost_steps

    def out_of_patience(self, arrival_step: float, step: float) -> bool:
        return step - arrival_step > PATIENCE_STEPS and step >= self._patience_turn_step

    def return_turn(self, number: int) -> None:
        """A job that was put back has not had its turn."""
        if number == self._last_turn:
            self._patience_turn_step = 0.0

    def take_turn(self, number: int, cost_steps: float, step: float, engines: int) -> None:
        self._last_turn = number
        self._patience_turn_step = step + cost_steps / (PATIENCE_SHARE * engines)

    def count_due(self, table: Table, now_s: float, cost_s: float, step_s: float) -> int:
        """How many of the oldest jobs must go before any later one. `cost_s` prices a cost step."""
        cost_s *= _TRUST
        waited_s = now_s - table.arrival_s
        ahead = table.cost_steps.cumsum() - table.cost_steps
        # First come, first served would not have spent time on the jobs that passed this one.
        ahead_in_fcfs = ahead - table.passed_steps[::-1].cumsum()[::-1]
        unserved = int(ahead_in_fcfs.searchsorted(0))
        longest_s = 0.0
        if unserved < len(ahead):
            longest_s = float((waited_s + ahead_in_fcfs * cost_s)[unserved:].max())
            if waited_s[unserved] > self._peak_wait_s or now_s > self._peak_until_s:
                self._peak_wait_s = float(waited_s[unserved])
                self._peak_until_s = now_s + _PEAK_MEMORY * self._peak_wait_s
        deadline_s = self._factor * max(longest_s, self._peak_wait_s)
        late = waited_s + ahead * cost_s > max(deadline_s, _LEAST_DEADLINE_STEPS * step_s)
        first = int(np.argmax(late))
        return first + 1 if late[first] else 0
