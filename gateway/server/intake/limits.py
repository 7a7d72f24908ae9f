"""Bounds the requests and bytes that the gateway holds in each of its queues."""

from collections import Counter
from collections.abc import Hashable

from gateway.config.settings import Limits
from gateway.server.outcomes import Outcome, Refusal

UPLOADING = "uploading"
NO_MODEL_YET = "no model yet"


class QueueSizes:
    """Each model and priority class has a queue, so a full one never shuts out another."""

    def __init__(self) -> None:
        self.requests: Counter[Hashable] = Counter()
        self.bytes: Counter[Hashable] = Counter()


class QueueSlot:
    """One request's part of a queue."""

    __slots__ = ("_bytes", "_queue", "_sizes")

    def __init__(self, sizes: QueueSizes) -> None:
        self._sizes = sizes
        self._queue: Hashable = None
        self._bytes = 0

    def take(self, queue: Hashable, size: int, limits: Limits) -> None:
        """Move to `queue`, or change size in it."""
        self.leave()
        sizes = self._sizes
        if queue != UPLOADING and sizes.requests[queue] >= limits.max_backlog_requests:
            raise Refusal(Outcome.BACKLOG_FULL, "The backlog is full. Try again later.")
        if sizes.requests[queue] and sizes.bytes[queue] + size > limits.max_backlog_bytes:
            raise Refusal(Outcome.BACKLOG_BYTES_FULL, "The backlog is full. Try again later.")
        self._queue, self._bytes = queue, size
        sizes.requests[queue] += 1
        sizes.bytes[queue] += size

    def leave(self) -> None:
        if (queue := self._queue) is not None:
            self._queue = None
            self._sizes.requests[queue] -= 1
            self._sizes.bytes[queue] -= self._bytes
            if not self._sizes.requests[queue]:
                del self._sizes.requests[queue], self._sizes.bytes[queue]
