"""Puts a service on a port."""

import logging
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager

from aiohttp import web
from aiohttp.http import HttpProcessingError

from gateway.errors import UserError
from gateway.server.routes import Handler, Routes
from gateway.server.service import Service

_ACCEPT_BACKLOG = 4096
_MAX_HEADER_BYTES = 64 << 10  # As much as engines take. Signed tokens and cookies are long.
_KEEP_ALIVE_S = 620  # Longer than load balancers keep idle connections, so they close first.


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
    server = web.Server(
        routes.handle,
        handler_cancellation=True,  # A client that hangs up frees its place at once.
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
            await web.TCPSite(runner, host, port, backlog=_ACCEPT_BACKLOG).start()
        except (OSError, UnicodeError) as error:
            raise UserError(f"cannot listen on {host}:{port} (--host, --port): {error}") from None
        yield runner.addresses[0][1]
