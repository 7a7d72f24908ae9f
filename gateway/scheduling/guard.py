"""The tail guard: lets short requests pass long ones only while that leaves the tail alone.

- Deadline. The guard works out the longest wait that first come, first served would cause on the
  same arrivals, and allows each job `factor` times that. While every deadline can still be met,
  the policy chooses freely. Otherwise it chooses among the oldest jobs, those that are due.
- Credit. Cheap jobs may pass even those, on the share of the engines that `factor` leaves over.
- Patience. Under endless overload that longest wait grows without end, so past `PATIENCE_STEPS`
  the oldest jobs also get a fixed share of the engines.
"""

import numpy as np

from gateway.scheduling.job import Job
from gateway.scheduling.table import Table

PATIENCE_STEPS = 4000
PATIENCE_SHARE = 0.5
_UNUSED_TURN_STEPS = 1000  # Room comes in waves, so turns that found none are kept this long.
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
        self._next_turn_step = 0.0
        self._last_turn = -1, 0.0  # The job's number, and when that turn began.
        self._peak_wait_s = self._peak_until_s = 0.0

    def count_due(self, table: Table, now_s: float, cost_s: float, step_s: float) -> int:
        """How many of the oldest jobs must go before any later one. `cost_s` prices a cost step."""
        waited_s, work_s = now_s - table.arrival_s, table.cost_steps * cost_s * _TRUST
        ahead_s = work_s.cumsum() - work_s
        # First come, first served would not have spent time on the jobs that passed this one.
        ahead_in_fcfs_s = ahead_s - table.passed_steps[::-1].cumsum()[::-1] * cost_s * _TRUST
        unserved = int(ahead_in_fcfs_s.searchsorted(0))
        longest_s = 0.0
        if unserved < len(ahead_s):
            longest_s = float((waited_s + ahead_in_fcfs_s)[unserved:].max())
            if waited_s[unserved] > self._peak_wait_s or now_s > self._peak_until_s:
                self._peak_wait_s = float(waited_s[unserved])
                self._peak_until_s = now_s + _PEAK_MEMORY * self._peak_wait_s
        deadline_s = self._factor * max(longest_s, self._peak_wait_s)
        late = waited_s + ahead_s > max(deadline_s, _LEAST_DEADLINE_STEPS * step_s)
        first = int(np.argmax(late))
        return first + 1 if late[first] else 0

    def earn(self, steps: float, engines: int) -> None:
        earned = steps * engines * (1 - 1 / self._factor)
        self._credit_steps = min(self._credit_steps + earned, _CHEAP_STEPS * engines)

    def affords(self, job: Job) -> bool:
        return job.cost_steps <= min(self._credit_steps, _CHEAP_STEPS)

    def spend(self, job: Job) -> None:
        self._credit_steps -= job.cost_steps

    def out_of_patience(self, oldest: Job, step: float) -> bool:
        return step >= max(oldest.arrival_step + PATIENCE_STEPS, self._next_turn_step)

    def take_turn(self, job: Job, step: float, engines: int) -> None:
        began = max(
            self._next_turn_step, job.arrival_step + PATIENCE_STEPS, step - _UNUSED_TURN_STEPS
        )
        self._last_turn = job.number, began
        self._next_turn_step = began + job.cost_steps / (PATIENCE_SHARE * engines)

    def return_turn(self, job: Job) -> None:
        """A job that was put back has not had its turn."""
        if job.number == self._last_turn[0]:
            self._next_turn_step = self._last_turn[1]
