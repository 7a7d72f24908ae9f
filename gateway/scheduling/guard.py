"""The tail guard: lets short requests pass long ones only while that leaves the tail alone.

- Deadline. The guard works out the longest wait that first come, first served would cause on the
  same arrivals, and allows each job `factor` times that, or less if its answer is long. While
  every deadline can still be met, the policy chooses freely. Otherwise it chooses among the jobs
  with the nearest deadlines, those that are due.
- Credit. Jobs far cheaper than the backlog's usual may pass even those, on a share of the engines.
- Patience. Under endless overload that longest wait grows without end, so past `PATIENCE_STEPS`
  the oldest jobs also get a fixed share of the engines.
"""

import numpy as np

from gateway.scheduling.job import Job
from gateway.scheduling.solvers import Values
from gateway.scheduling.table import Rows, Table

PATIENCE_STEPS = 4000
PATIENCE_SHARE = 0.5
_UNUSED_TURN_STEPS = 1000  # Room comes in waves, so turns that found none are kept this long.
_LEAST_DEADLINE_STEPS = 100
# The jobs that are put last also run longest, and latency is the sum of the two.
_RUN_SHARE = 0.5
_LEAST_DEADLINE_SHARE = 0.5
_CHEAP_SHARE = 1 / 3  # Of the backlog's mean cost. Such a job gains far more than it costs others.
_CREDIT_EXPONENT = 3  # At a factor of 1.1, cheap jobs may take a quarter of the engines' time.
_SAVED_CHEAP_JOBS = 6
_SMALL_STEPS = 10  # What counts as cheap beside another backlog, whose costs are not known here.
# Waits that lie ahead rest on forecasts. Overrating them would cost the tail far more than
# underrating them costs the mean.
_TRUST = 0.8
_PEAK_MEMORY = 4  # A longest wait is remembered for this many times its own length.


class TailGuard:
    def __init__(self, factor: float) -> None:
        self._factor = factor
        self._credit_steps = self._cheap_steps = 0.0
        self._next_turn_step = 0.0
        self._last_turn = -1, 0.0  # The job's number, and when that turn began.
        self._peak_wait_s = self._peak_until_s = 0.0

    def review(self, table: Table, now_s: float, cost_s: float, step_s: float) -> Rows:
        """Return the rows of the jobs that are due. `cost_s` prices a step of cost."""
        self._cheap_steps = _CHEAP_SHARE * float(table.cost_steps.mean())
        waited_s, work_s = now_s - table.arrival_s, table.cost_steps * cost_s * _TRUST
        ahead_s = work_s.cumsum() - work_s
        # First come, first served would not have spent time on the jobs that passed this one.
        ahead_in_fcfs_s = ahead_s - table.passed_steps[::-1].cumsum()[::-1] * cost_s
        unserved = int(ahead_in_fcfs_s.searchsorted(0))
        longest_s = 0.0
        if unserved < len(ahead_s):
            longest_s = float((waited_s + ahead_in_fcfs_s)[unserved:].max())
            if waited_s[unserved] > self._peak_wait_s or now_s > self._peak_until_s:
                self._peak_wait_s = float(waited_s[unserved])
                self._peak_until_s = now_s + _PEAK_MEMORY * self._peak_wait_s
        deadline_s = self._factor * max(longest_s, self._peak_wait_s)
        least_s = max(_LEAST_DEADLINE_SHARE * deadline_s, _LEAST_DEADLINE_STEPS * step_s)
        own_deadline_s = deadline_s - table.output_tokens * (step_s * _RUN_SHARE)
        return _due(np.maximum(own_deadline_s, least_s) - waited_s, work_s)

    def earn(self, steps: float, engines: int) -> None:
        earned = steps * engines * (1 - self._factor**-_CREDIT_EXPONENT)
        most = max(_SAVED_CHEAP_JOBS * self._cheap_steps, _SMALL_STEPS) * engines
        self._credit_steps = min(self._credit_steps + earned, most)

    def affords(self, job: Job) -> bool:
        return job.cost_steps <= min(self._credit_steps, self._cheap_steps)

    def affords_beside_others(self, job: Job) -> bool:
        return job.cost_steps <= min(self._credit_steps, _SMALL_STEPS)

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


def _due(slack_s: Values, work_s: Values) -> Rows:
    """The rows by deadline, up to the first that would be late even in that order."""
    rows = slack_s.argsort(kind="stable")
    work_s = work_s[rows]
    late = work_s.cumsum() - work_s > slack_s[rows]
    return rows[: int(late.argmax()) + 1 if late.any() else 0]
