"""Bounds the requests and bytes that the gateway holds in each of its queues.

A tenant may fill a queue that nobody else wants. Once it is full, a newcomer pushes out the newest
request of whichever tenant holds the most for its weight, unless that would be its own.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from heapq import heapify, heappop, heappush
from typing import TypeAlias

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


class Queue:
    __slots__ = ("_heaps", "bytes", "requests", "shares")

    def __init__(self) -> None:
        self.requests = self.bytes = 0
        self.shares: dict[str, _Share] = {}
        # For each measure by which it has been full: the tenants, by a load that is never too low.
        self._heaps: dict[bool, list[tuple[float, str]]] = {}

    def grew(self, tenant: str) -> None:
        for in_bytes, heap in self._heaps.items():
            heappush(heap, (-self.shares[tenant].load(in_bytes), tenant))
            if len(heap) > 2 * len(self.shares):
                heap[:] = self._ranked(in_bytes)

    def largest(self, in_bytes: bool) -> _Share:
        heap = self._heaps.get(in_bytes) or self._heaps.setdefault(in_bytes, self._ranked(in_bytes))
        while True:
            load, tenant = heap[0]
            if (share := self.shares.get(tenant)) and share.load(in_bytes) == -load:
                return share
            heappop(heap)
            if share:
                heappush(heap, (-share.load(in_bytes), tenant))

    def _ranked(self, in_bytes: bool) -> list[tuple[float, str]]:
        heapify(heap := [(-share.load(in_bytes), name) for name, share in self.shares.items()])
        return heap


# Those that hold anything. Each model and class has one, so a full one never shuts out another.
Queues: TypeAlias = dict[Hashable, Queue]


class QueueSlot:
    """One request's part of a queue."""

    __slots__ = ("_bytes", "_key", "_queues", "tenant")

    def __init__(self, queues: Queues) -> None:
        self.tenant = NO_TENANT
        self._queues = queues
        self._key: Hashable = None
        self._bytes = 0

    def take(
        self, key: Hashable, size: int, limits: Limits, pushed_out: Callable[[Refusal], None]
    ) -> None:
        """Move to a queue, or change size in it. `pushed_out` must end the request."""
        self.leave()
        queue, tenant = self._queues.get(key) or Queue(), self.tenant
        if len(queue.shares) >= _MAX_TENANTS and not (tenant.listed or tenant.name in queue.shares):
            self.tenant = tenant = _OTHER_TENANTS
        while queue.requests >= limits.max_backlog_requests and key != UPLOADING:
            self._push_out(queue, Outcome.BACKLOG_FULL, 1)
        while queue.requests and queue.bytes + size > limits.max_backlog_bytes:
            self._push_out(queue, Outcome.BACKLOG_BYTES_FULL, size)
        self._key, self._bytes, self._queues[key] = key, size, queue
        if not (share := queue.shares.get(tenant.name)):
            share = queue.shares[tenant.name] = _Share(tenant.weight)
        share.slots[self] = pushed_out
        share.bytes += size
        queue.requests += 1
        queue.bytes += size
        queue.grew(tenant.name)

    def leave(self) -> None:
        if (key := self._key) is None:
            return
        self._key, queue = None, self._queues[key]
        share = queue.shares[self.tenant.name]
        del share.slots[self]
        share.bytes -= self._bytes
        queue.requests -= 1
        queue.bytes -= self._bytes
        if not share.slots:
            del queue.shares[self.tenant.name]
        if not queue.requests:
            del self._queues[key]

    def _push_out(self, queue: Queue, outcome: Outcome, wanted: int) -> None:
        refusal = Refusal(outcome, "The backlog is full. Try again later.")
        in_bytes = outcome is Outcome.BACKLOG_BYTES_FULL
        own = queue.shares.get(self.tenant.name) or _Share(self.tenant.weight)
        largest = queue.largest(in_bytes)
        if largest.load(in_bytes) <= own.load(in_bytes, wanted):
            raise refusal
        slot, pushed_out = next(reversed(largest.slots.items()))
        slot.leave()
        pushed_out(refusal)
