"""Shares the engines' time between the tenants of one model and priority class.

Start-time fair queueing: the waiting tenant that has had the least service for its weight goes
next. One that was idle starts level with the last that was served, so it saves up no credit.
"""

from collections import ChainMap
from collections.abc import Callable, Container, Mapping

from gateway.scheduling.backlog import Backlog, SortKey
from gateway.scheduling.job import Job

_MAX_IDLE_TENANTS = 1024


class FairQueue:
    def __init__(self, new_backlog: Callable[[], Backlog]) -> None:
        self.waiting: dict[str, Backlog] = {}  # Of the tenants that have jobs here.
        self._new_backlog = new_backlog
        self._backlogs: dict[str, Backlog] = {}
        self._service_s: dict[str, float] = {}
        self._level_s = 0.0

    @property
    def jobs(self) -> Mapping[int, Job]:
        return ChainMap(*(each.jobs for each in self.waiting.values()))

    @property
    def work_s(self) -> float:
        """How long one engine would take to work it off."""
        return sum(each.cost_s for each in self.waiting.values())

    @property
    def waiting_sessions(self) -> int:
        return sum(len(each.parked) for each in self.waiting.values())

    def backlog(self, tenant: str, now_s: float) -> Backlog:
        if tenant not in self._backlogs:
            if len(self._backlogs) - len(self.waiting) >= _MAX_IDLE_TENANTS:
                idle = next(each for each in self._backlogs if each not in self.waiting)
                del self._backlogs[idle], self._service_s[idle]
            self._backlogs[tenant], self._service_s[tenant] = self._new_backlog(), self._level_s
        if tenant not in self.waiting:
            self._service_s[tenant] = max(self._service_s[tenant], self._level_s)
        backlog = self._backlogs[tenant]
        backlog.advance(now_s)
        return backlog

    def follow(self, tenant: str) -> None:
        """After a change to its backlog."""
        if self._backlogs[tenant].jobs:
            self.waiting[tenant] = self._backlogs[tenant]
        else:
            self.waiting.pop(tenant, None)

    def serve(self, job: Job) -> None:
        self._level_s = max(self._level_s, self._service_s[job.tenant])
        self.charge(job, job.state.cost_s)

    def charge(self, job: Job, cost_s: float) -> None:
        self._service_s[job.tenant] += cost_s / job.tenant_weight

    def head(self, skipped: Container[Job], credit_s: float) -> tuple[SortKey, Job] | None:
        for tenant in sorted(self.waiting, key=self._service_s.__getitem__):
            if head := self.waiting[tenant].head(skipped, credit_s):
                return head
        return None
