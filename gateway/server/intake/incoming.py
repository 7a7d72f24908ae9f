"""A client's request, with what each later stage needs to know of it."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Hashable
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.http import HttpProcessingError

from gateway.config.settings import Settings
from gateway.server import headers
from gateway.server.intake.access import Access
from gateway.server.intake.limits import UPLOADING, QueueSlot
from gateway.server.outcomes import Outcome, Refusal

_SLOWEST_UPLOAD_BYTES_PER_S = 16 << 10
_LONGEST_ROUTE = 256  # A preflight for /v1/models/NAME may name anything.


class Incoming:
    batched = False  # A line of a batch.
    on_sent: Callable[[], None] | None = None  # Called each time the scheduler lets it go.

    def __init__(
        self, request: web.BaseRequest, settings: Settings, access: Access, slot: QueueSlot
    ) -> None:
        self.request = request
        self.settings = settings  # A reload does not change them for this request.
        self.access = access
        self.slot = slot
        self.loop = asyncio.get_running_loop()
        self.id, self.route = headers.request_id(request), request.path[:_LONGEST_ROUTE]
        self.began_s, self.arrived_at = self.loop.time(), time.time()
        self.answer_headers = {"x-request-id": self.id}  # What the gateway adds to the answer.
        self.tenant = ""
        self.stream = False  # Known only once the body has been read.
        self.credentials = access.credentials_to_forward(request)
        self.key = access.anyone
        self.body = b""
        self._timeout: asyncio.Timeout | None = None
        self._pushed_out: Refusal | None = None

    def identify(self) -> None:
        """Check the request's key, and note its tenant."""
        self.key = self.access.authenticate(self.request)
        self.slot.tenant = self.access.tenant(self.request, self.key)
        self.tenant = self.slot.tenant.name

    async def read_body(self) -> None:
        content = self.request.content
        self._check_size(self.request.content_length or 0)
        try:
            parts = [content.read_nowait()]
            self._check_size(len(parts[0]))
            if not content.at_eof():
                await self._read_rest(parts)
        except (web.RequestPayloadError, HttpProcessingError):
            raise Refusal(Outcome.BAD_REQUEST, "The request's body cannot be decoded.") from None
        self.body = b"".join(parts)

    async def _read_rest(self, parts: list[bytes]) -> None:
        settings, loop = self.settings, self.loop
        began_s, size = loop.time(), len(parts[0])
        try:
            async with self.interruptible(settings.timeouts.client_s) as timeout:
                async for part in self.request.content.iter_any():
                    parts.append(part)
                    self._check_size(size := size + len(part))
                    self.hold(UPLOADING, size)
                    due_s = min(loop.time(), began_s + size / _SLOWEST_UPLOAD_BYTES_PER_S)
                    timeout.reschedule(due_s + settings.timeouts.client_s)
        except TimeoutError:
            raise Refusal(Outcome.SLOW_CLIENT, "The request's body came too slowly.") from None

    def hold(self, queue: Hashable, size: int) -> None:
        """Take a place in `queue`. Another tenant may push the request out of it again."""
        if self._pushed_out:
            raise self._pushed_out
        self.slot.take(queue, size, self.settings.limits, self._push_out)

    @asynccontextmanager
    async def interruptible(self, limit_s: float | None) -> AsyncIterator[asyncio.Timeout]:
        """A timeout that also ends, with a `Refusal`, when the request is pushed out."""
        if self._pushed_out:
            raise self._pushed_out
        try:
            async with asyncio.timeout(limit_s) as self._timeout:
                yield self._timeout
        except TimeoutError as error:
            raise self._pushed_out or error from None
        finally:
            self._timeout = None

    def _push_out(self, refusal: Refusal) -> None:
        self._pushed_out = refusal
        if self._timeout and not self._timeout.expired():
            self._timeout.reschedule(0)

    def _check_size(self, size: int) -> None:
        if size > (limit := self.settings.limits.max_body_bytes):
            message = f"The request's body is over the limit of {limit} bytes."
            raise Refusal(Outcome.TOO_LARGE, message)
