"""Puts a service on a port."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from functools import partial
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError

from gateway.errors import UserError
from gateway.server.routes import Handler, Routes
from gateway.server.service import Service
from gateway.server.stages import Turnstile

_ACCEPT_BACKLOG = 4096
_MAX_HEADER_BYTES = 64 << 10  # As much as engines take. Signed tokens and cookies are long.
_KEEP_ALIVE_S = 620  # Longer than load balancers keep idle connections, so they close first.


class _Server(web.Server):
    """Ends lost connections a few at a time, or a proxy's restart would stall every stream."""

    def __init__(self, handler: Handler, **options: Any) -> None:
        super().__init__(handler, handler_cancellation=True)  # A hang-up frees its place.
        self._options = options
        self._losses = Turnstile()

    def __call__(self) -> web.RequestHandler:
        connection = _Connection(self, loop=asyncio.get_running_loop(), **self._options)
        connection.losses = self._losses
        return connection


class _Connection(web.RequestHandler):
    losses: Turnstile

    def eof_received(self) -> bool:  # type: ignore[override]
        """Closing the socket is a good part of the cost. TLS cannot put it off."""
        if not self.transport or self.transport.get_extra_info("sslcontext"):
            return False
        self.losses.call(self.transport.close)
        return True

    def connection_lost(self, exc: BaseException | None) -> None:
        self.losses.call(partial(super().connection_lost, exc))


def _no_client_text(record: logging.LogRecord) -> bool:
    """aiohttp's report of malformed HTTP quotes the request, which may hold a key or a prompt."""
    error = record.exc_info and record.exc_info[1]
    return not isinstance(error, HttpProcessingError | web.RequestPayloadError)


@asynccontextmanager
async def listening(
    service: Service, batches: AbstractAsyncContextManager[Handler | None] | None = None
) -> AsyncIterator[int]:
    """Start the service, yield its port, and close it afterwards."""
    host, port = service.config.settings.host, service.config.settings.port
    logging.getLogger("aiohttp.server").addFilter(_no_client_text)
    routes = Routes(service)
    server = _Server(
        routes.handle,
        access_log=None,
        max_line_size=_MAX_HEADER_BYTES,
        max_field_size=_MAX_HEADER_BYTES,
        keepalive_timeout=_KEEP_ALIVE_S,
    )
    runner = web.ServerRunner(server, shutdown_timeout=1)
    await runner.setup()
    async with AsyncExitStack() as stack:
        stack.push_async_callback(runner.cleanup)
        stack.push_async_callback(service.close)
        await service.start()
        if batches:
            routes.batches = await stack.enter_async_context(batches)
        try:
            tls = service.certificate.listening if service.certificate else None
            await web.TCPSite(runner, host, port, ssl_context=tls, backlog=_ACCEPT_BACKLOG).start()
        except (OSError, UnicodeError) as error:
            raise UserError(f"cannot listen on {host}:{port} (--host, --port): {error}") from None
        yield runner.addresses[0][1]
