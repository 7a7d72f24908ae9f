"""An order of waiting jobs, computed only as far as it is read."""

from collections.abc import Container, Iterator, Mapping

from gateway.scheduling.job import Job


class Plan:
    def __init__(self, numbers: Iterator[int], waiting: Mapping[int, Job]) -> None:
        self.appended: dict[int, Job] = {}  # Arrivals since it was made.
        self._numbers = numbers
        self._waiting = waiting
        self._read: list[Job] = []

    def first(self, skipped: Container[Job] = ()) -> Job | None:
        while self._read and self._read[0].state.number not in self._waiting:
            del self._read[0]
        for job in self._read:
            if job.state.number in self._waiting and job not in skipped:
                return job
        for number in self._numbers:
            if (later := self._waiting.get(number)) and later not in self._read:
                self._read.append(later)
                if later not in skipped:
                    return later
        return next((job for job in self.appended.values() if job not in skipped), None)
