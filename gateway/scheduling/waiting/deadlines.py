"""Which jobs to refuse: those that would be late in order of arrival and in order of cost alike.

Under overload the cheapest go first, so the costliest are refused and the most end in time. No
job's deadline counts against another, so a tight one gains nothing.
"""

import numpy as np

from gateway.scheduling.job import Job
from gateway.scheduling.paper.solvers import Values
from gateway.scheduling.waiting.table import Column, Table

_ARRIVALS = 1.5  # Cheaper jobs keep coming, and add to the work ahead.


def hopeless(table: Table, work_s: Values, now_s: float) -> list[Job]:
    """`work_s` is how long each waiting job keeps the engines from the next."""
    refusable = np.isfinite(table[Column.DEADLINE_S])
    if not refusable.any():
        return []
    by_cost, through_s = work_s.argsort(kind="stable"), np.empty_like(work_s)
    through_s[by_cost] = work_s[by_cost].cumsum()
    ahead_s = np.minimum(_ARRIVALS * (through_s - work_s), work_s.cumsum() - work_s)
    wait_s = now_s - table[Column.ARRIVAL_S] + ahead_s
    late = refusable & (wait_s > table[Column.LONGEST_WAIT_S])
    return [table.job_at(row) for row in np.flatnonzero(late).tolist()]
