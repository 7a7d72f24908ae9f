"""Shares the engines' time between the tenants of one model and priority class.

Start-time fair queueing: the waiting tenant that has had the least service for its weight goes
next. One that was idle starts level with the last that was served, so it saves up no credit.

A job is charged its forecast cost at its start, and the difference at its end. Take a tenant's
slack to be its dearest job, plus twice the most by which the forecasts of its running jobs were
off together, over its weight. While two tenants both wait, the costs that they start, each over
its weight, differ by at most the sum of their slacks. One that is passed over, because its jobs
wait for a session's place or for one engine of several, gets the difference back afterwards.

Other replicas' jobs are charged as they end, so that all replicas keep about the same accounts.
"""

from collections import ChainMap
from collections.abc import Callable, Container, Mapping

from gateway.scheduling.job import Job
from gateway.scheduling.waiting.backlog import Backlog, SortKey

_MAX_IDLE_TENANTS = 1024
_OWED = 0  # Goes before every `Reason`.


class FairQueue:
    def __init__(self, new_backlog: Callable[[], Backlog]) -> None:
        self.waiting: dict[str, Backlog] = {}  # Of the tenants that have jobs here.
        self._new_backlog = new_backlog
        self._backlogs: dict[str, Backlog] = {}
        self._service_s: dict[str, float] = {}
        self._level_s = 0.0
        self._leader: str | None = None  # The tenant whose service set the level.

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
        self.note_service(job)
        self._backlogs[job.tenant].count_work(job.state.cost_s)

    def note_service(self, job: Job) -> None:
        """By any replica. Another's counts against the tenant, but moves no backlog here."""
        if self._service_s[job.tenant] >= self._level_s:
            self._level_s, self._leader = self._service_s[job.tenant], job.tenant
        self._service_s[job.tenant] += job.state.cost_s / job.tenant_weight

    def charge(self, job: Job, cost_s: float) -> None:
        self._service_s[job.tenant] += cost_s / job.tenant_weight
        self._backlogs[job.tenant].count_work(cost_s)

    def claim(self, key: SortKey, tenant: str) -> SortKey:
        """Between replicas, a tenant that is behind another goes first, whatever its job costs."""
        lead_s = self._service_s[tenant] - self._level_s
        if lead_s > 0 or self._leader in (None, tenant):
            return key
        return SortKey(key.priority, _OWED, lead_s)

    def head(self, skipped: Container[Job], credit_s: float) -> tuple[SortKey, Job] | None:
        for tenant in sorted(self.waiting, key=self._service_s.__getitem__):
            if head := self.waiting[tenant].head(skipped, credit_s):
                return head
        return None
