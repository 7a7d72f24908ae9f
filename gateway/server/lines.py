"""Runs a line of a batch as background work, through the code that serves an HTTP request."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple, cast

from aiohttp import web

from gateway.dialects import DIALECTS
from gateway.server.forwarding.outlet import Outlet
from gateway.server.intake.access import Tenant
from gateway.server.intake.incoming import Incoming
from gateway.server.intake.limits import QueueSlot
from gateway.server.service import Service
from gateway.server.telemetry.record import RequestRecord


class LineAnswer(NamedTuple):
    status: int
    body: bytes  # Whole only if the record's outcome is no broken stream or silent engine.
    record: RequestRecord


async def run_line(
    service: Service,
    route: str,
    body: bytes,
    tenant: str = "",
    on_sent: Callable[[], None] | None = None,
) -> LineAnswer:
    """A refusal is an answer too. Cancelling the call is a hang-up."""
    line = _Line(service, route, body, tenant)
    line.on_sent = on_sent
    outlet = _Collector(line)
    response, record = await service.run(line, queued=route in DIALECTS, outlet=outlet)
    whole = response.body if isinstance(response, web.Response) else None
    return LineAnswer(response.status, cast(bytes, whole or bytes(outlet.written)), record)


class _Request:
    """As much of an HTTP request as is read once its body has come."""

    method = "POST"
    content_type = "application/json"
    raw_headers = ((b"content-type", content_type.encode()),)

    def __init__(self, route: str) -> None:
        self.path, self.rel_url = route, SimpleNamespace(raw_path_qs=route)
        self.headers = {"content-type": self.content_type}


class _Line(Incoming):
    batched = True

    def __init__(self, service: Service, route: str, body: bytes, tenant: str) -> None:
        request = cast(web.BaseRequest, _Request(route))
        super().__init__(
            request, service.config.settings, service.access, QueueSlot(service.queues)
        )
        self.body = body
        self._tenant = service.access.tenants.get(tenant) or Tenant(tenant)

    def identify(self) -> None:
        self.slot.tenant, self.tenant = self._tenant, self._tenant.name

    async def read_body(self) -> None:
        self._check_size(len(self.body))


class _Collector(Outlet):
    def __init__(self, line: _Line) -> None:
        super().__init__(line)
        self.close()  # There is no connection to keep alive.
        self.written = bytearray()

    async def begin(self, status: int, relayed: list[tuple[str, str]], events: bool) -> None:
        if self.response is None:
            self.whole(status, relayed, b"")

    def write(self, data: bytes) -> None:
        self.written += data

    async def drain(self) -> None:
        pass

    async def finish(self, ending: bytes) -> web.StreamResponse:
        self.written += ending
        return self.cut_off()

    def cut_off(self) -> web.StreamResponse:
        return web.Response(status=502) if self.response is None else self.response
