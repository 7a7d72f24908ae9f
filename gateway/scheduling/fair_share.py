"""Shares engine time between the tenants of one priority class, by weighted fair queueing.

The waiting tenant that has had the least engine time for its weight goes next. A running job counts
at its forecast cost, and an ended one at the work that was really done. Other replicas' jobs are
charged as they end, so all replicas keep about the same accounts.
"""

from collections.abc import Callable, Container
from dataclasses import dataclass

from gateway.scheduling.backlog import Backlog
from gateway.scheduling.claims import Claim, ClaimKind
from gateway.scheduling.job import Job

# Beyond this many tenants with no waiting job, the oldest account is dropped, to bound memory.
_MAX_IDLE_TENANTS = 1024


@dataclass(eq=False, slots=True)
class Account:
    """One tenant's backlog, and the engine time that it has had, divided by its weight."""

    backlog: Backlog
    done_s: float = 0.0  # The engine time that the tenant's ended jobs have used, over its weight.
    # The forecast engine time of the tenant's running jobs, over its weight.
    running_s: float = 0.0
    last_job_completed: bool = True  # False if the engine failed it or its client hung up.


class FairQueue:
    """The waiting jobs of one priority class. A tenant saves up no credit while it is idle."""

    def __init__(self, new_backlog: Callable[[], Backlog]) -> None:
        self.waiting: dict[str, Account] = {}  # The tenants that have waiting jobs, by name.
        self.size = 0  # The number of waiting jobs.
        self._new_backlog = new_backlog
        self._accounts: dict[str, Account] = {}
        # The virtual time of fair queueing: the highest weighted usage that any tenant had when one
        # of its jobs started.
        self._virtual_time_s = 0.0
        self._leader: Account | None = None  # The tenant that last advanced the virtual time.

    def account(self, tenant: str, now_s: float) -> Account:
        """Get or create a tenant's fair-share account, and advance its queue's clock to `now_s`."""
        if tenant not in self._accounts:
            if len(self._accounts) - len(self.waiting) >= _MAX_IDLE_TENANTS:
                oldest_idle = next(name for name in self._accounts if name not in self.waiting)
                del self._accounts[oldest_idle]
            self._accounts[tenant] = Account(self._new_backlog())
        self._accounts[tenant].backlog.advance(now_s)
        return self._accounts[tenant]

    def drop_idle_credit(self, account: Account) -> None:
        """Call as a tenant's job arrives, so that idle time earns no credit in the fair queue.

        If the tenant had no waiting job, its usage is raised to that of the active tenants.
        """
        if not account.backlog.jobs:
            account.done_s = max(account.done_s, self._virtual_time_s - account.running_s)

    def add(self, job: Job, account: Account, is_new: bool) -> None:
        account.backlog.add(job, is_new)
        self.waiting[job.tenant] = account
        self.size += 1

    def remove(self, job: Job, account: Account) -> None:
        account.backlog.remove(job)
        if not account.backlog.jobs:
            del self.waiting[job.tenant]
        self.size -= 1

    def charge_start(self, job: Job, account: Account) -> None:
        self._advance_virtual_time(account)
        account.running_s += job.state.cost_s / job.tenant_weight
        account.backlog.note_served(job.state.cost_s)

    def charge_end(self, job: Job, account: Account, actual_s: float) -> None:
        """Replace the forecast cost that `charge_start` counted with the work really done."""
        account.running_s = max(0.0, account.running_s - job.state.cost_s / job.tenant_weight)
        account.done_s += actual_s / job.tenant_weight
        account.backlog.note_served(actual_s - job.state.cost_s)

    def charge_remote(self, job: Job, account: Account, actual_s: float) -> None:
        """Count a job that another replica has served."""
        self.drop_idle_credit(account)
        self._advance_virtual_time(account)
        account.done_s += actual_s / job.tenant_weight

    def next_account(self, skipped: Container[Account]) -> Account | None:
        """The waiting tenant that has had the least engine time for its weight."""
        accounts = (account for account in self.waiting.values() if account not in skipped)
        return min(accounts, key=lambda account: account.done_s + account.running_s, default=None)

    def claim(self, job: Job, account: Account, now_s: float) -> Claim:
        """A sort key that compares a job with those of other pools and other gateway replicas."""
        lead_s, waited_s = account.done_s - self._virtual_time_s, now_s - job.state.arrival_s
        if lead_s <= 0 and self._leader not in (None, account):
            return Claim(job.priority, ClaimKind.TENANT_BEHIND, lead_s, waited_s)
        return Claim(job.priority, ClaimKind.AGED_RANK, account.backlog.aged_rank(job), waited_s)

    def _advance_virtual_time(self, account: Account) -> None:
        if account.done_s >= self._virtual_time_s:
            self._virtual_time_s, self._leader = account.done_s, account
