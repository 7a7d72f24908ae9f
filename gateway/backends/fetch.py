"""A small request to an engine, whose whole answer is wanted: a probe or a token count."""

import asyncio
from collections.abc import Sequence
from typing import Any, NamedTuple

import orjson

from gateway.backends.wire import Headers, Pool

_MAX_BYTES = 64 << 20


class Reply(NamedTuple):
    status: int
    body: bytes
    headers: Sequence[tuple[bytes, bytes]] = ()

    def json(self) -> Any:
        """None unless the request succeeded with valid JSON."""
        try:
            return orjson.loads(self.body) if self.status == 200 else None
        except orjson.JSONDecodeError:
            return None

    def fields(self) -> dict[str, Any]:
        return document if isinstance(document := self.json(), dict) else {}


class _Collector:
    def __init__(self) -> None:
        self.status = 0
        self.headers: Headers = []
        self.body = bytearray()
        self.ended: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()

    def on_head(self, status: int, headers: Headers) -> None:
        self.status, self.headers = status, headers

    def on_data(self, data: bytes) -> None:
        self.body += data
        if len(self.body) > _MAX_BYTES:
            self.on_end("the engine's answer is too large")

    def on_end(self, error: str | None) -> None:
        if not self.ended.done():
            self.ended.set_result(error)


async def fetch(
    pool: Pool,
    path: str,
    headers: Headers,
    timeout_s: float,
    document: Any = None,
    alone: bool = False,
) -> Reply:
    """GET, or POST `document` as JSON. Raises OSError, of which TimeoutError is one.

    `alone` gives it a connection of its own.
    """
    method, body = ("GET", b"") if document is None else ("POST", orjson.dumps(document))
    if body:
        headers = [*headers, (b"content-type", b"application/json")]
    fresh = alone
    async with asyncio.timeout(timeout_s):
        while True:
            connection, collector = await pool.connect(timeout_s, fresh), _Collector()
            reused, connection.single_use = connection.reused, alone
            try:
                connection.send(pool.head(method, path, headers, len(body)), body, collector)
                error = await collector.ended
            finally:
                connection.abort(collector)
            if error is None:
                return Reply(collector.status, bytes(collector.body), collector.headers)
            if not reused or collector.status:
                raise ConnectionError(error)
            fresh = True  # The engine had closed that idle connection.
