"""Bounds the requests and bytes that the gateway holds in each of its queues.

A tenant may fill a queue that nobody else wants. Once it is full, a newcomer pushes out the newest
request of whichever tenant holds the most for its weight, unless that would be its own.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable

from gateway.config.settings import Limits
from gateway.server.intake.access import NO_TENANT, Tenant
from gateway.server.outcomes import Outcome, Refusal

UPLOADING = "uploading"
NO_MODEL_YET = "no model yet"
_MAX_TENANTS = 1024  # In one queue. Any more that the operator did not list count as one.
_OTHER_TENANTS = Tenant("(other)")


class _Share:
    """What one tenant holds of a queue, oldest first."""

    __slots__ = ("bytes", "slots", "weight")

    def __init__(self, weight: float) -> None:
        self.weight = weight
        self.slots: dict[QueueSlot, Callable[[Refusal], None]] = {}
        self.bytes = 0

    def load(self, in_bytes: bool, more: int = 0) -> float:
        return ((self.bytes if in_bytes else len(self.slots)) + more) / self.weight


class QueueSizes:
    """Each model and priority class has a queue, so a full one never shuts out another."""

    def __init__(self) -> None:
        self.requests: Counter[Hashable] = Counter()
        self.bytes: Counter[Hashable] = Counter()
        self.shares: dict[Hashable, dict[str, _Share]] = {}


class QueueSlot:
    """One request's part of a queue."""

    __slots__ = ("_bytes", "_queue", "_sizes", "tenant")

    def __init__(self, sizes: QueueSizes) -> None:
        self.tenant = NO_TENANT
        self._sizes = sizes
        self._queue: Hashable = None
        self._bytes = 0

    def take(
        self, queue: Hashable, size: int, limits: Limits, pushed_out: Callable[[Refusal], None]
    ) -> None:
        """Move to `queue`, or change size in it. `pushed_out` must end the request."""
        self.leave()
        sizes, tenant = self._sizes, self.tenant
        present = sizes.shares.get(queue, ())
        if len(present) >= _MAX_TENANTS and not (tenant.listed or tenant.name in present):
            self.tenant = tenant = _OTHER_TENANTS
        while queue != UPLOADING and sizes.requests[queue] >= limits.max_backlog_requests:
            self._push_out(queue, Outcome.BACKLOG_FULL, 1)
        while sizes.requests[queue] and sizes.bytes[queue] + size > limits.max_backlog_bytes:
            self._push_out(queue, Outcome.BACKLOG_BYTES_FULL, size)
        self._queue, self._bytes = queue, size
        shares = sizes.shares.setdefault(queue, {})
        share = shares.get(tenant.name) or shares.setdefault(tenant.name, _Share(tenant.weight))
        share.slots[self] = pushed_out
        share.bytes += size
        sizes.requests[queue] += 1
        sizes.bytes[queue] += size

    def leave(self) -> None:
        if (queue := self._queue) is None:
            return
        self._queue, sizes = None, self._sizes
        share = sizes.shares[queue][self.tenant.name]
        del share.slots[self]
        share.bytes -= self._bytes
        sizes.requests[queue] -= 1
        sizes.bytes[queue] -= self._bytes
        if not share.slots:
            del sizes.shares[queue][self.tenant.name]
        if not sizes.requests[queue]:
            del sizes.requests[queue], sizes.bytes[queue], sizes.shares[queue]

    def _push_out(self, queue: Hashable, outcome: Outcome, wanted: int) -> None:
        refusal = Refusal(outcome, "The backlog is full. Try again later.")
        shares, in_bytes = self._sizes.shares[queue], outcome is Outcome.BACKLOG_BYTES_FULL
        own = shares.get(self.tenant.name) or _Share(self.tenant.weight)
        largest = max(shares.values(), key=lambda share: share.load(in_bytes))
        if largest.load(in_bytes) <= own.load(in_bytes, wanted):
            raise refusal
        slot, pushed_out = next(reversed(largest.slots.items()))
        slot.leave()
        pushed_out(refusal)
