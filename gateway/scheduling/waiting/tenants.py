"""Shares the engines' time between the tenants of one model and priority class.

The waiting tenant that has had the least service for its weight goes next. A job counts at its
forecast while it runs, and then at the work that was really done. A tenant that was idle starts
level with the work done for the last one served, so it saves up no credit, and no forecast that
is taken back leaves anyone ahead.

Other replicas' jobs are charged as they end, so that all replicas keep about the same accounts.
"""

from collections import ChainMap
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass

from gateway.scheduling.job import Job
from gateway.scheduling.waiting.backlog import Backlog
from gateway.scheduling.waiting.claims import Claim, Kind

_MAX_IDLE_TENANTS = 1024


@dataclass(eq=False, slots=True)
class Tenant:
    backlog: Backlog
    done_s: float = 0.0  # This and the next are divided by its weight.
    running_s: float = 0.0
    waiting_s: float = 0.0
    answered: bool = True  # Whether the last of its jobs to leave an engine got a whole answer.


class FairQueue:
    def __init__(self, new_backlog: Callable[[], Backlog]) -> None:
        self.waiting: dict[str, Tenant] = {}  # Those that have jobs here.
        self.size = 0
        self.work_s = 0.0  # How long one engine would take to work it off.
        self._new_backlog = new_backlog
        self._tenants: dict[str, Tenant] = {}
        self._level_s = 0.0
        self._leader: Tenant | None = None  # The one that set the level.

    @property
    def jobs(self) -> Mapping[int, Job]:
        return ChainMap(*(each.backlog.jobs for each in self.waiting.values()))

    @property
    def waiting_sessions(self) -> int:
        return sum(len(each.backlog.parked) for each in self.waiting.values())

    def tenant(self, name: str, now_s: float) -> Tenant:
        if name not in self._tenants:
            if len(self._tenants) - len(self.waiting) >= _MAX_IDLE_TENANTS:
                del self._tenants[next(each for each in self._tenants if each not in self.waiting)]
            self._tenants[name] = Tenant(self._new_backlog())
        tenant = self._tenants[name]
        tenant.backlog.advance(now_s)
        return tenant

    def catch_up(self, tenant: Tenant) -> None:
        """At an arrival."""
        if not tenant.backlog.jobs:
            tenant.done_s = max(tenant.done_s, self._level_s - tenant.running_s)

    def add(self, job: Job, tenant: Tenant, is_new: bool = True) -> None:
        tenant.backlog.add(job, is_new)
        self.waiting[job.tenant] = tenant
        self._recount(tenant, +1)

    def remove(self, job: Job, tenant: Tenant) -> None:
        tenant.backlog.remove(job)
        if not tenant.backlog.jobs:
            del self.waiting[job.tenant]
        self._recount(tenant, -1)

    def start(self, job: Job, tenant: Tenant) -> None:
        self._raise_level(tenant)
        tenant.running_s += job.state.cost_s / job.tenant_weight
        tenant.backlog.count_work(job.state.cost_s)

    def stop(self, job: Job, tenant: Tenant, done_s: float) -> None:
        tenant.running_s = max(0.0, tenant.running_s - job.state.cost_s / job.tenant_weight)
        tenant.done_s += done_s / job.tenant_weight
        tenant.backlog.count_work(done_s - job.state.cost_s)

    def served_elsewhere(self, job: Job, tenant: Tenant, done_s: float) -> None:
        self.catch_up(tenant)
        self._raise_level(tenant)
        tenant.done_s += done_s / job.tenant_weight

    def next_tenant(self, skipped: Container[Tenant]) -> Tenant | None:
        tenants = (each for each in self.waiting.values() if each not in skipped)
        return min(tenants, key=lambda each: each.done_s + each.running_s, default=None)

    def claim(self, job: Job, tenant: Tenant, now_s: float) -> Claim:
        lead_s = tenant.done_s - self._level_s
        is_owed = lead_s <= 0 and self._leader not in (None, tenant)
        kind, rank = (Kind.OWED, lead_s) if is_owed else (Kind.RANKED, tenant.backlog.rank(job))
        return Claim(job.priority, kind, rank, now_s - job.state.arrival_s)

    def _raise_level(self, tenant: Tenant) -> None:
        if tenant.done_s >= self._level_s:
            self._level_s, self._leader = tenant.done_s, tenant

    def _recount(self, tenant: Tenant, change: int) -> None:
        self.size += change
        before_s, tenant.waiting_s = tenant.waiting_s, tenant.backlog.table.cost_s
        self.work_s = self.work_s + tenant.waiting_s - before_s if self.size else 0.0
