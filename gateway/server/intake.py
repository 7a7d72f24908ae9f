"""Bounds what the gateway holds: each body, and the requests and bytes in each waiting room."""

import asyncio
from collections import Counter
from collections.abc import Hashable

from aiohttp import web
from aiohttp.http import HttpProcessingError

from gateway.config.settings import Limits, Settings
from gateway.server.outcomes import Outcome, Refusal

_SLOWEST_UPLOAD_BYTES_PER_S = 16 << 10
UPLOADING = "uploading"
NO_MODEL_YET = "no model yet"


class Rooms:
    """Each model and priority class has a room, so a full one never shuts out another."""

    def __init__(self) -> None:
        self.requests: Counter[Hashable] = Counter()
        self.bytes: Counter[Hashable] = Counter()


class Seat:
    """One request's part of a room."""

    __slots__ = ("_bytes", "_room", "_rooms")

    def __init__(self, rooms: Rooms) -> None:
        self._rooms = rooms
        self._room: Hashable = None
        self._bytes = 0

    def take(self, room: Hashable, size: int, limits: Limits) -> None:
        """Move to `room`, or change size in it."""
        self.leave()
        rooms = self._rooms
        if room != UPLOADING and rooms.requests[room] >= limits.max_backlog_requests:
            raise Refusal(Outcome.BACKLOG_FULL, "The backlog is full. Try again later.")
        if rooms.requests[room] and rooms.bytes[room] + size > limits.max_backlog_bytes:
            raise Refusal(Outcome.BACKLOG_BYTES_FULL, "The backlog is full. Try again later.")
        self._room, self._bytes = room, size
        rooms.requests[room] += 1
        rooms.bytes[room] += size

    def leave(self) -> None:
        if (room := self._room) is not None:
            self._room = None
            self._rooms.requests[room] -= 1
            self._rooms.bytes[room] -= self._bytes
            if not self._rooms.requests[room]:
                del self._rooms.requests[room], self._rooms.bytes[room]


async def read_body(request: web.BaseRequest, seat: Seat, settings: Settings) -> bytes:
    limits, content = settings.limits, request.content
    _check_size(request.content_length or 0, limits)
    try:
        parts = [content.read_nowait()]
        size = len(parts[0])
        if not content.at_eof():
            loop = asyncio.get_running_loop()
            began_s = loop.time()
            async with asyncio.timeout(settings.timeouts.client_s) as deadline:
                async for part in content.iter_any():
                    parts.append(part)
                    _check_size(size := size + len(part), limits)
                    seat.take(UPLOADING, size, limits)
                    due_s = min(loop.time(), began_s + size / _SLOWEST_UPLOAD_BYTES_PER_S)
                    deadline.reschedule(due_s + settings.timeouts.client_s)
    except TimeoutError:
        raise Refusal(Outcome.SLOW_CLIENT, "The request's body came too slowly.") from None
    except (web.RequestPayloadError, HttpProcessingError):
        raise Refusal(Outcome.BAD_REQUEST, "The request's body cannot be decoded.") from None
    _check_size(size, limits)
    return b"".join(parts)


def _check_size(size: int, limits: Limits) -> None:
    if size > limits.max_body_bytes:
        message = f"The request's body is over the limit of {limits.max_body_bytes} bytes."
        raise Refusal(Outcome.TOO_LARGE, message)
