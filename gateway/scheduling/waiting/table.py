"""The waiting jobs as columns of numbers, so that a replan costs no Python loop."""

from enum import IntEnum

import numpy as np

from gateway.scheduling.job import Job
from gateway.scheduling.paper.solvers import Indices, Values


class Column(IntEnum):
    NUMBER = 0
    ARRIVAL_S = 1
    RANK = 2
    SIZE = 3
    WEIGHT = 4
    COST_S = 5
    LONGEST_WAIT_S = 6  # That still lets it end by its deadline.
    PARKED = 7


class Table:
    def __init__(self) -> None:
        self.jobs: dict[int, Job] = {}
        self.cost_s = 0.0  # Of all the jobs.
        self._columns = np.zeros((len(Column), 1))
        self._rows: dict[int, int] = {}  # By number, in no order.

    def __getitem__(self, column: Column) -> Values:
        return self._columns[column, : len(self._rows)]

    def jobs_at(self, rows: Indices) -> list[Job]:
        return [self.jobs[int(number)] for number in self[Column.NUMBER][rows].tolist()]

    def write(self, job: Job, *values: float) -> None:
        """Add a job, or replace its row. `values` are the columns from `RANK` on."""
        number = job.state.number
        self.jobs[number], row = job, self._rows.setdefault(number, len(self._rows))
        if row == self._columns.shape[1]:
            self._columns = np.pad(self._columns, ((0, 0), (0, row)))
        self.cost_s += job.state.cost_s - float(self._columns[Column.COST_S, row])
        self._columns[:, row] = number, job.state.arrival_s, *values

    def remove(self, job: Job) -> None:
        del self.jobs[job.state.number]
        row, last = self._rows.pop(job.state.number), len(self._rows)
        self.cost_s = self.cost_s - job.state.cost_s if last else 0.0
        if row != last:
            self._columns[:, row] = self._columns[:, last]
            self._rows[int(self._columns[Column.NUMBER, row])] = row
        self._columns[Column.COST_S, last] = 0

    def best(self, count: int | None, rank: Values) -> Indices:
        """The rows of the `count` best-ranked jobs that are not parked. Ties go by arrival."""
        rows = np.flatnonzero(self[Column.PARKED] == 0)
        if count is not None and len(rows) > count:
            rows = rows[rank[rows] <= np.partition(rank[rows], count)[count]]
        return rows[np.lexsort((self[Column.NUMBER][rows], rank[rows]))[:count]]
