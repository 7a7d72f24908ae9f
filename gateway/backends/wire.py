"""HTTP/1.1 to one engine, by callbacks, so that a streamed token costs no task switch.

Nothing is decoded, no pool caps concurrency, and no timer runs here.
"""

import asyncio
import ssl
from collections import deque
from collections.abc import Iterable
from typing import Protocol, TypeAlias, cast
from urllib.parse import urlsplit

import httptools

Headers: TypeAlias = list[tuple[bytes, bytes]]
_IDLE_S = 2.0  # Engines close idle connections after 5 s.
_MAX_HEAD_BYTES = 1 << 18
_CLOSED = "the engine closed the connection"


class Receiver(Protocol):
    def on_head(self, status: int, headers: Headers) -> None: ...

    def on_data(self, data: bytes) -> None: ...

    def on_end(self, error: str | None) -> None:
        """Called once, unless the connection is aborted first."""


class Connection(asyncio.Protocol):
    def __init__(self, pool: "Pool") -> None:
        self.transport: asyncio.Transport
        self.reused = self.single_use = False
        self.lost = False  # A TLS transport's `is_closing` misses a close by the other side.
        self.idle_since = 0.0
        self._pool = pool
        self._receiver: Receiver | None = None
        self._headers: Headers = []
        self._head_bytes = 0
        self._parts: list[bytes] = []
        self._in_body = self._complete = self._keep_alive = False
        self.on_body = self._parts.append  # The parser calls it with no Python frame.
        self._parser = httptools.HttpResponseParser(self)

    def send(self, head: bytes, body: bytes, receiver: Receiver) -> None:
        self._receiver = receiver
        self._in_body = self._complete = False
        self._head_bytes = 0
        if self.lost or self.transport.is_closing():
            self._end(_CLOSED, reuse=False)
        else:
            self.transport.writelines((head, body))

    def abort(self, receiver: Receiver) -> None:
        """Hang up, which makes the engine drop the request, unless `receiver` has had its end."""
        if self._receiver is receiver:
            self._receiver = None
            self.transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        receiver = self._receiver
        if receiver is None:
            self.transport.abort()
            return
        self._pool.reads += 1
        error = None
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            error = "the engine's answer is not valid HTTP"
        if parts := self._parts:
            receiver.on_data(b"".join(parts))
            parts.clear()
        elif not self._in_body:
            self._head_bytes += len(data)
            if self._head_bytes > _MAX_HEAD_BYTES:
                error = "the engine's headers are too large"
        if error or self._complete:
            self._end(None if self._complete else error, reuse=self._keep_alive and not error)

    def connection_lost(self, exc: Exception | None) -> None:
        self.lost = True
        framed = (b"content-length", b"transfer-encoding")
        until_close = self._in_body and not any(name in framed for name, _ in self._headers)
        why = f"{_CLOSED} ({exc.reason})" if isinstance(exc, ssl.SSLError) else _CLOSED
        self._end(None if until_close and not exc else why, reuse=False)
        del self._parser  # It refers back to this object.

    def on_message_begin(self) -> None:
        if self._complete:
            raise ValueError("a second answer to one request")  # The parser stops.
        self._headers = []

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self._in_body:
            self._headers.append((name.lower(), value))

    def on_headers_complete(self) -> None:
        status = self._parser.get_status_code()
        if status >= 200 and self._receiver and not self._in_body:
            self._in_body = True
            self._receiver.on_head(status, self._headers)

    def on_message_complete(self) -> None:
        self._complete = self._in_body
        self._keep_alive = self._parser.should_keep_alive()

    def _end(self, error: str | None, reuse: bool) -> None:
        receiver, self._receiver = self._receiver, None
        if receiver:
            # An engine may answer before it has read the whole request.
            if reuse and not (self.single_use or self.transport.get_write_buffer_size()):
                self.transport.resume_reading()
                self._pool.keep(self)
            else:
                self.transport.abort()
            receiver.on_end(error)


class Pool:
    def __init__(
        self, url: str, tls: ssl.SSLContext | None, server_name: str | None = None
    ) -> None:
        """`server_name` is the name behind an address that came from DNS."""
        parts = urlsplit(url)
        self.tls = tls
        self.reads = 0  # Rises while the engine shows life.
        self._host = parts.hostname or ""
        self._port = parts.port or (443 if tls else 80)
        self._server_name = server_name or self._host
        self._prefix = parts.path.encode()
        self._authority = (f"{server_name}:{self._port}" if server_name else parts.netloc).encode()
        self._idle: deque[Connection] = deque()
        self._closed = False

    async def connect(self, timeout_s: float, fresh: bool = False) -> Connection:
        """Raises OSError, of which TimeoutError is one."""
        self.close_stale()
        while self._idle and not fresh:
            if not (connection := self._idle.pop()).lost:
                return connection
        name = self._server_name if self.tls else None
        async with asyncio.timeout(timeout_s):
            _, connection = await asyncio.get_running_loop().create_connection(
                lambda: Connection(self), self._host, self._port, ssl=self.tls, server_hostname=name
            )
        return connection

    def head(
        self, method: str, target: str, headers: Iterable[tuple[bytes, bytes]], body_bytes: int
    ) -> bytes:
        path = self._prefix + target.encode(errors="surrogateescape")
        lines = [b"%b %b HTTP/1.1" % (method.encode(), path), b"host: " + self._authority]
        lines += [b"%b: %b" % header for header in headers]
        if body_bytes or method != "GET":
            lines.append(b"content-length: %d" % body_bytes)
        return b"\r\n".join([*lines, b"accept-encoding: identity", b"\r\n"])

    def keep(self, connection: Connection) -> None:
        connection.reused = True
        connection.idle_since = asyncio.get_running_loop().time()
        self._idle.append(connection)
        if self._closed:
            self.close()

    def close_stale(self) -> None:
        oldest_allowed = asyncio.get_running_loop().time() - _IDLE_S
        while self._idle and self._idle[0].idle_since < oldest_allowed:
            self._idle.popleft().transport.abort()

    def use(self, tls: ssl.SSLContext | None) -> None:
        """Probes would keep a connection, and so its old certificate, in use for ever."""
        self.tls = tls
        if tls:
            self._close_idle()

    def close(self) -> None:
        self._closed = True
        self._close_idle()

    def _close_idle(self) -> None:
        while self._idle:
            self._idle.pop().transport.abort()
