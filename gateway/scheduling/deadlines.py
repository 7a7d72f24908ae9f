"""Which jobs to refuse, so that as many as possible end in time (Moore and Hodgson's rule).

Where a job would be late, the costliest one up to it gives way. Only a job whose deadline is no
looser can be made to, so a tight deadline gains nothing at the expense of others.
"""

import numpy as np

from gateway.scheduling.guard import LATE_SHARE
from gateway.scheduling.job import Job
from gateway.scheduling.solvers import Values
from gateway.scheduling.table import Column, Table


def hopeless(table: Table, work_s: Values, now_s: float, most: int) -> list[Job]:
    """`work_s` is how long each waiting job keeps the engines from the next."""
    deadline_s = table[Column.DEADLINE_S]
    refusable = np.isfinite(deadline_s)
    if not refusable.any():
        return []
    slack_s = table[Column.LONGEST_WAIT_S] - (now_s - table[Column.ARRIVAL_S])
    refused = refusable & (slack_s < 0)
    by_cost, ahead_by_cost_s = work_s.argsort(), np.empty_like(work_s)
    ahead_by_cost_s[by_cost] = work_s[by_cost].cumsum() - work_s[by_cost]
    at_risk = refusable & (ahead_by_cost_s > LATE_SHARE * slack_s)
    for _ in range(most):
        left_s = np.where(refused, 0, work_s)
        late = at_risk & ~refused & (left_s.cumsum() - left_s > slack_s)
        if not late.any():
            break
        row = int(late.argmax())
        refused[(left_s * (deadline_s <= deadline_s[row]))[: row + 1].argmax()] = True
    return [table.job_at(row) for row in np.flatnonzero(refused).tolist()]
