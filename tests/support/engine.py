"""A mock engine on a real loopback socket, which does only what a test tells it to.

Probes and token counts are answered from `pages`. Any other request becomes a `Call` and goes to
`script`. With no script it is held, and the test takes it with `next_call` and answers by hand.
"""

import asyncio
import json
import socket
import struct
from functools import cached_property

import httptools

from tests.support import dialects
from tests.support.kinds import PAGES, count_words
from tests.support.waiting import until

MODEL = "m"


class Call:
    """One request that reached the engine, and the means to answer it well or badly."""

    def __init__(self, transport, method, target, headers, body, prefix):
        self.transport = transport
        self.method, self.target, self.headers, self.body = method, target, headers, body
        self.path = target.partition("?")[0].removeprefix(prefix)
        self.began = self.ended = False
        self.hung_up = False  # The gateway closed the connection before the end.
        self.sent = bytearray()  # The body so far.
        self.produced = 0

    @cached_property
    def json(self):
        return json.loads(self.body)

    @property
    def id(self):
        return self.headers.get("x-request-id")

    @property
    def streamed(self):
        return bool(self.json.get("stream")) or self.path == "/generate_stream"

    def raw(self, data):
        if not self.transport.is_closing():
            self.transport.write(data)

    def head(self, status=200, headers=None):
        """Begin a stream of events, or with `headers` any other answer."""
        headers = headers or {"content-type": "text/event-stream", "transfer-encoding": "chunked"}
        lines = [f"HTTP/1.1 {status} Status", *(f"{k}: {v}" for k, v in headers.items())]
        self.began = True
        self.raw("\r\n".join([*lines, "\r\n"]).encode("latin-1"))

    def write(self, data):
        if not self.began:
            self.head()
        if data:
            self.sent += data
            self.raw(b"%x\r\n%b\r\n" % (len(data), data))

    def end(self):
        """End the HTTP body properly, whatever it holds."""
        self.ended = True
        self.raw(b"0\r\n\r\n")

    def reply(self, status, body, headers=None):
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        own = {"content-type": "application/json", "content-length": len(body)}
        self.head(status, own | (headers or {}))
        self.sent += body
        self.ended = True
        self.raw(body)

    def tokens(self, count=1):
        parts = dialects.stream(self.path, count_words(self.json))
        self.write((b"" if self.sent else parts.opening) + parts.token * count)
        self.produced += count

    def finish(self, tokens=3, cut=False):
        """Complete the answer in the route's dialect, with this many more tokens."""
        prompt_tokens = count_words(self.json)
        if not self.streamed:
            counts = {"x-prompt-tokens": prompt_tokens, "x-generated-tokens": tokens}
            document = dialects.whole(self.path, prompt_tokens, tokens, cut)
            self.reply(200, document, counts if self.path == "/generate" else None)
            return
        self.tokens(tokens)
        with_usage = self.json.get("stream_options", {}).get("include_usage")
        self.write(dialects.stream(self.path, prompt_tokens, self.produced, cut, with_usage).ending)
        self.end()

    def reset(self):
        self.ended = True
        _reset(self.transport)


class MockEngine:
    def __init__(
        self,
        script=None,
        *,
        kind="vllm",
        models=(MODEL,),
        kv_tokens=10_000,
        host="127.0.0.1",
        port=0,
        tls=None,
        key=None,
        prefix="",
    ):
        """`script(call)` may be a coroutine function. A page that returns None never answers."""
        self.script, self.models, self.kv_tokens = script, models, kv_tokens
        self.key = key
        self.pages = PAGES[kind](self)
        self._probed_page = "/v1/models" if kind == "sglang" else "/health"
        self.calls = []
        self.page_calls = []
        self.transports = set()
        self._tls, self._prefix = tls, prefix
        self._taken = 0
        self._server = None
        self._tasks = set()
        # Never listens. It keeps the port ours while the engine is down.
        self._reservation = socket.socket()
        self._reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        self._reservation.bind((host, port))
        self.host, self.port = self._reservation.getsockname()
        self.url = f"{'https' if tls else 'http'}://{host}:{self.port}{prefix}"

    @property
    def open(self):
        """The calls that neither side has ended."""
        return [call for call in self.calls if not call.ended and not call.hung_up]

    def asked(self, path):
        return sum(call.path == path for call in self.page_calls)

    async def next_call(self):
        await until(lambda: len(self.calls) > self._taken)
        self._taken += 1
        return self.calls[self._taken - 1]

    async def probed(self, times=2):
        wanted = self.asked(self._probed_page) + times
        await until(lambda: self.asked(self._probed_page) >= wanted)

    def release(self, script=Call.finish):
        """Give `script` every open call, and all that come later."""
        self.script = script
        for call in self.open:
            self._run(call)

    async def start(self):
        self._server = await asyncio.get_running_loop().create_server(
            lambda: _Connection(self),
            self.host,
            self.port,
            ssl=self._tls,
            reuse_port=True,
            backlog=1024,
        )

    def kill(self):
        """Reset every connection and refuse new ones, until `start`."""
        if self._server:
            self._server.close()
            self._server = None
        for task in self._tasks:
            task.cancel()
        for call in self.open:
            call.ended = True
        for transport in list(self.transports):
            _reset(transport)

    def close(self):
        self.kill()
        self._reservation.close()

    def _receive(self, call):
        locked = self.key and call.path.startswith("/v1/")  # As in vLLM.
        if not call.target.startswith(self._prefix):
            call.reply(404, {"detail": "Not Found"})
        elif locked and call.headers.get("authorization") != f"Bearer {self.key}":
            call.reply(401, {"error": "Unauthorized"})
        elif call.path in self.pages:
            self.page_calls.append(call)
            if answer := self.pages[call.path](call):
                call.reply(*answer)
        elif call.id is None:  # A probe for a page that this kind lacks.
            self.page_calls.append(call)
            call.reply(404, {"detail": "Not Found"})
        else:
            self.calls.append(call)
            if self.script:
                self._run(call)

    def _run(self, call):
        if asyncio.iscoroutine(work := self.script(call)):
            self._tasks.add(task := asyncio.create_task(work))
            task.add_done_callback(self._tasks.discard)


class _Connection(asyncio.Protocol):
    def __init__(self, engine):
        self._engine = engine
        self._parser = httptools.HttpRequestParser(self)
        self._call = None

    def connection_made(self, transport):
        self._transport = transport
        self._engine.transports.add(transport)
        if not self._engine._server:  # Accepted just before the engine was killed.
            _reset(transport)

    def data_received(self, data):
        self._parser.feed_data(data)

    def connection_lost(self, error):
        self._engine.transports.discard(self._transport)
        if self._call and not self._call.ended:
            self._call.hung_up = True

    def on_message_begin(self):
        self._target, self._headers, self._parts = b"", {}, []

    def on_url(self, part):
        self._target += part

    def on_header(self, name, value):
        self._headers[name.decode().lower()] = value.decode("latin-1")

    def on_body(self, part):
        self._parts.append(part)

    def on_message_complete(self):
        method, target = self._parser.get_method().decode(), self._target.decode("latin-1")
        body, prefix = b"".join(self._parts), self._engine._prefix
        self._call = Call(self._transport, method, target, self._headers, body, prefix)
        self._engine._receive(self._call)


def _reset(transport):
    if not transport.is_closing():
        linger = struct.pack("ii", 1, 0)
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        transport.abort()
