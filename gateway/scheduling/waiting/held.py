"""The jobs that one round of admissions could not place."""

from bisect import bisect_left
from collections.abc import Sequence

from gateway.scheduling.job import Job


class Held:
    """A background job that waits for the engine with its prefix stands for all that share it."""

    def __init__(self) -> None:
        self.jobs: set[Job] = set()
        self.groups: dict[Job, tuple[slice, Sequence[int]]] = {}

    def add(self, job: Job) -> None:
        self.jobs.add(job)
        if job.background and 2 * job.state.cached_tokens > job.prompt_tokens:
            block = bisect_left(job.prefix.ends, job.prompt_tokens / 2)
            self.groups[job] = (at := slice(block, block + 1)), job.prefix.keys[at]

    def __contains__(self, job: object) -> bool:
        assert isinstance(job, Job)
        return job in self.jobs or any(
            job.prefix.keys[at] == key for at, key in self.groups.values()
        )
