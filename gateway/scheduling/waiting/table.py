"""The waiting jobs in order of arrival, as columns, so that a replan costs no Python loop."""

from enum import IntEnum

import numpy as np

from gateway.scheduling.job import Job
from gateway.scheduling.paper.solvers import Values


class Column(IntEnum):
    NUMBER = 0
    ARRIVAL_S = 1
    RANK = 2
    SIZE = 3
    WEIGHT = 4
    COST_S = 5
    LONGEST_WAIT_S = 6  # That still lets it end by its deadline.
    TIMEOUT_S = 7
    PARKED = 8
    WAITING = 9


class Table:
    """A row outlives its job until `compact`."""

    def __init__(self) -> None:
        self.jobs: dict[int, Job] = {}
        self.cost_s = 0.0  # Of all the jobs.
        self._columns = np.zeros((len(Column), 1))
        self._rows = 0
        self._turn = 0

    def __getitem__(self, column: Column) -> Values:
        values: Values = self._columns[column, : self._rows]
        return values

    def job_at(self, row: int) -> Job:
        return self.jobs[int(self._columns[Column.NUMBER, row])]

    def add(self, job: Job, prices: tuple[float, ...]) -> None:
        """`prices` are the columns from `RANK` to `TIMEOUT_S`."""
        number, row = job.state.number, self._find(job)
        if row == self._rows or self._columns[Column.NUMBER, row] != number:
            if self._rows == self._columns.shape[1]:
                self.compact()
                self._columns = np.pad(
                    self._columns[:, : self._rows], ((0, 0), (0, self._rows + 1))
                )
                row = self._find(job)
            self._columns[:, row + 1 : self._rows + 1] = self._columns[:, row : self._rows]
            self._rows += 1
        self._columns[:, row] = number, job.state.arrival_s, *prices, 0, 1
        self.jobs[number] = job
        self.cost_s += job.state.cost_s

    def update(self, job: Job, prices: tuple[float, ...]) -> None:
        row = self._columns[:, self._find(job)]
        self.cost_s += job.state.cost_s - float(row[Column.COST_S])
        row[Column.RANK : Column.PARKED] = prices

    def park(self, job: Job, parked: bool) -> None:
        self._columns[Column.PARKED, self._find(job)] = parked

    def remove(self, job: Job) -> None:
        del self.jobs[job.state.number]
        self._columns[Column.WAITING, self._find(job)] = 0
        self.cost_s -= job.state.cost_s
        if not self.jobs:
            self._rows, self.cost_s = 0, 0.0

    def compact(self) -> None:
        """Drop finished rows. The columns and `best` need this first."""
        if self._rows != len(self.jobs):
            live = self._columns.take(np.flatnonzero(self[Column.WAITING]), axis=1)
            self._rows = len(self.jobs)
            self._columns[:, : self._rows] = live

    def best(self, count: int | None, aged: Values) -> tuple[Values, Values, Values]:
        """Numbers, sizes and weights of the `count` best-ranked jobs that are not parked.

        Ranks and weights are multiplied by `aged`.
        """
        rank, rows = self[Column.RANK] * aged, np.flatnonzero(self[Column.PARKED] == 0)
        if count is not None and len(rows) > count:
            ranks = rank[rows]
            rows = rows[ranks <= np.partition(ranks, count)[count]]
        rows = rows[np.argsort(rank[rows], kind="stable")[:count]]
        return (
            self[Column.NUMBER][rows],
            self[Column.SIZE][rows],
            (self[Column.WEIGHT] * aged)[rows],
        )

    def in_turn(self, count: int) -> list[Job]:
        """The next few jobs of an endless round."""
        start = self._turn if self._turn < self._rows else 0
        self._turn = min(start + count, self._rows)
        numbers = self._columns[Column.NUMBER, start : self._turn].astype(int).tolist()
        return [self.jobs[number] for number in numbers if number in self.jobs]

    def _find(self, job: Job) -> int:
        return int(self[Column.NUMBER].searchsorted(float(job.state.number)))
