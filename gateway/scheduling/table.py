"""The waiting jobs in order of arrival, as columns, so that a replan costs no Python loop."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from gateway.scheduling.job import Job
from gateway.scheduling.policy import Measures
from gateway.scheduling.solvers import Values

Rows: TypeAlias = NDArray[np.intp]

_NUMBER, _ARRIVAL, _RANK, _SIZE, _WEIGHT, _COST, _OUTPUT, _WAITING, _PASSED = range(9)


class Table:
    """A row outlives its job until `compact`, which keeps only the work that it stood for."""

    def __init__(self) -> None:
        self.jobs: dict[int, Job] = {}
        self._columns = np.zeros((9, 64))
        self._rows = 0
        self._turn = 0

    def add(self, job: Job, measures: Measures) -> None:
        row = self._find(job)
        if row == self._rows or self._columns[_NUMBER, row] != job.number:
            if self._rows == self._columns.shape[1]:
                self.compact()
                self._columns = np.pad(
                    self._columns[:, : self._rows], ((0, 0), (0, self._rows + 64))
                )
                row = self._find(job)
            self._columns[:, row + 1 : self._rows + 1] = self._columns[:, row : self._rows]
            self._rows += 1
        self._columns[:, row] = job.number, job.arrival_s, *_priced(job, measures), 1, 0
        self.jobs[job.number] = job

    def update(self, job: Job, measures: Measures) -> None:
        self._columns[_RANK : _OUTPUT + 1, self._find(job)] = _priced(job, measures)

    def remove(self, job: Job, served: bool) -> None:
        del self.jobs[job.number]
        if not self.jobs:
            self._rows = 0
            return
        row = self._find(job)
        self._columns[_WAITING, row] = 0
        self._columns[_PASSED, row] += job.cost_steps * served

    def compact(self) -> None:
        """Drop finished rows. The columns and `best` need this first."""
        if self._rows == len(self.jobs):
            return
        columns = self._columns[:, : self._rows]
        live = np.flatnonzero(columns[_WAITING])
        passed = np.add.reduceat(columns[_PASSED], live)
        self._rows = len(live)
        self._columns[:, : self._rows] = columns.take(live, axis=1)
        self._columns[_PASSED, : self._rows] = passed

    @property
    def arrival_s(self) -> Values:
        return self._columns[_ARRIVAL, : self._rows]

    @property
    def cost_steps(self) -> Values:
        return self._columns[_COST, : self._rows]

    @property
    def output_tokens(self) -> Values:
        return self._columns[_OUTPUT, : self._rows]

    @property
    def passed_steps(self) -> Values:
        """The work that arrived between each job and the next, and has already been admitted."""
        return self._columns[_PASSED, : self._rows]

    def best(self, count: int | None, among: Rows | None = None) -> Values:
        """Numbers, sizes and weights of the `count` best-ranked jobs, of all or of some rows."""
        rank = self._columns[_RANK]
        rows = np.arange(self._rows) if among is None else among
        if count is not None and len(rows) > count:
            ranks = rank[rows]
            rows = rows[ranks <= np.partition(ranks, count)[count]]
        rows = rows[np.argsort(rank[rows], kind="stable")[:count]]
        return self._columns[:, rows][[_NUMBER, _SIZE, _WEIGHT]]

    def oldest(self) -> Job:
        row = 0
        while not self._columns[_WAITING, row]:
            row += 1
        return self.jobs[int(self._columns[_NUMBER, row])]

    def in_turn(self, count: int) -> list[Job]:
        """The next few jobs of an endless round."""
        start = self._turn if self._turn < self._rows else 0
        self._turn = min(start + count, self._rows)
        numbers = self._columns[_NUMBER, start : self._turn].astype(int).tolist()
        return [self.jobs[number] for number in numbers if number in self.jobs]

    def _find(self, job: Job) -> int:
        return int(self._columns[_NUMBER, : self._rows].searchsorted(float(job.number)))


def _priced(job: Job, measures: Measures) -> tuple[float, ...]:
    return *measures, job.cost_steps, job.forecast.mean
