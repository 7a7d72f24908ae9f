"""A client's request, with what each later stage needs to know of it."""

import asyncio

from aiohttp import web
from aiohttp.http import HttpProcessingError

from gateway.config.resolve import ClientKey
from gateway.config.settings import Settings
from gateway.server import headers
from gateway.server.intake.access import Access
from gateway.server.intake.limits import UPLOADING, QueueSlot
from gateway.server.outcomes import Outcome, Refusal
from gateway.server.telemetry.record import RequestRecord

_SLOWEST_UPLOAD_BYTES_PER_S = 16 << 10


class Incoming:
    def __init__(
        self, request: web.BaseRequest, settings: Settings, access: Access, slot: QueueSlot
    ) -> None:
        self.request = request
        self.settings = settings  # A reload does not change them for this request.
        self.access = access
        self.slot = slot
        self.loop = asyncio.get_running_loop()
        self.record = RequestRecord(headers.request_id(request), request.path, self.loop.time())
        self.credentials = access.credentials_to_forward(request)
        self.body = b""

    def identify(self) -> ClientKey:
        """Check the request's key, and note its tenant."""
        key = self.access.authenticate(self.request)
        self.slot.tenant = self.access.tenant(self.request, key)
        self.record.tenant = self.slot.tenant.name or None
        return key

    async def read_body(self) -> None:
        settings, content, loop = self.settings, self.request.content, self.loop
        self._check_size(self.request.content_length or 0)
        try:
            parts = [content.read_nowait()]
            size = len(parts[0])
            if not content.at_eof():
                began_s = loop.time()
                async with asyncio.timeout(settings.timeouts.client_s) as deadline:
                    async for part in content.iter_any():
                        parts.append(part)
                        self._check_size(size := size + len(part))
                        self.slot.take(UPLOADING, size, settings.limits, content.set_exception)
                        due_s = min(loop.time(), began_s + size / _SLOWEST_UPLOAD_BYTES_PER_S)
                        deadline.reschedule(due_s + settings.timeouts.client_s)
        except TimeoutError:
            raise Refusal(Outcome.SLOW_CLIENT, "The request's body came too slowly.") from None
        except (web.RequestPayloadError, HttpProcessingError):
            raise Refusal(Outcome.BAD_REQUEST, "The request's body cannot be decoded.") from None
        self._check_size(size)
        self.body = b"".join(parts)

    def _check_size(self, size: int) -> None:
        if size > (limit := self.settings.limits.max_body_bytes):
            message = f"The request's body is over the limit of {limit} bytes."
            raise Refusal(Outcome.TOO_LARGE, message)
