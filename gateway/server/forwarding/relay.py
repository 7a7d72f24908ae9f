"""One attempt on one engine: carries its answer to the client, byte for byte.

This is the hot path. Once a stream flows, each read from the engine becomes one write to the
client's socket, inside the callback. The handler's task wakes only for the start, the end, a full
socket or a check for silence.
"""

import asyncio
import zlib
from collections.abc import Callable

from aiohttp import web

from gateway.backends.engine import Engine
from gateway.backends.wire import Connection, Headers
from gateway.dialects import dialect_of
from gateway.dialects.fields import positive
from gateway.dialects.summary import Summary
from gateway.scheduling.job import Job
from gateway.server.forwarding.observer import StreamObserver
from gateway.server.outcomes import Outcome, Refusal

_MAX_HELD_BYTES = 16 << 20  # Up to this, an unstreamed answer is held whole, and can be retried.
_MAX_UNSENT_BYTES = 256 << 10
_LONGEST_CHECK_S = 2.0


class Relay:
    def __init__(
        self, engine: Engine, job: Job | None, silence_s: float, tokens_per_event: float
    ) -> None:
        self.engine = engine
        self.status = 0
        self.headers: Headers = []
        self.observer: StreamObserver | None = None
        self.first_token_s: float | None = None
        self.flowing = False  # The answer is a stream, so it is not held back.
        self.ready = False  # There is something to show to the client.
        self.ended = False
        self.failure: Refusal | None = None
        self.stale_connection = False
        self._job = job
        self._tokens_per_event = tokens_per_event
        self._silence_s = silence_s
        self._loop = asyncio.get_running_loop()
        self._connection: Connection | None = None
        self._client: asyncio.Transport | None = None
        self._chunked = self._paused = False
        self._held = bytearray()
        self._reads = 0
        self._wakeup: asyncio.Future[None] | None = None

    @property
    def running(self) -> bool:
        return self._connection is not None and not self.ended

    async def start(self, head: bytes, body: bytes, fresh: bool) -> None:
        try:
            connection = await self.engine.pool.connect(self.engine.timeouts.connect_s, fresh)
        except OSError as error:
            self.interrupt(Refusal(Outcome.ENGINE_ERROR, "The engine cannot be reached."))
            self.engine.connection_failed(error)
            return
        if self.ended:
            self.engine.pool.keep(connection)
        else:
            self._connection = connection
            connection.send(head, body, self)

    async def until_ready(self, give_up: Callable[[], bool]) -> None:
        await self._wait(lambda: self.ready, give_up)

    async def until_ended(self) -> None:
        await self._wait(lambda: False)

    def take_held(self) -> bytes:
        held, self._held = bytes(self._held), bytearray()
        return held

    async def flow(self, request: web.BaseRequest, chunked: bool) -> None:
        """Write the answer straight to the client's socket, whose headers have been sent."""
        self._client, self._chunked = request.transport, chunked
        if held := self.take_held():
            self._pass_on(held)
        while not self.ended:
            await self._wait(lambda: self._paused)
            if self._paused and self._connection and not self.ended:
                async with asyncio.timeout(self.engine.timeouts.client_s):
                    await request.writer.drain()
                self._paused = False
                if not self.ended:
                    self._connection.transport.resume_reading()

    def summary(self) -> Summary:
        if self.observer:
            return self.observer.summary()
        summary = Summary(closed=self.ended)
        if not self._job:
            return summary
        headers, body = dict(self.headers), bytes(self._held)
        if b"content-encoding" in headers:
            try:
                body = zlib.decompressobj(wbits=47).decompress(body, _MAX_HELD_BYTES)
            except zlib.error:
                body = b""
        dialect_of(self._job.route).read_answer(summary, body)
        summary.prompt_tokens = summary.prompt_tokens or positive(headers.get(b"x-prompt-tokens"))
        summary.output_tokens = summary.output_tokens or positive(
            headers.get(b"x-generated-tokens")
        )
        return summary

    def interrupt(self, failure: Refusal | None = None) -> None:
        """Hang up on the engine, if it has not finished."""
        if not self.ended:
            self.ended, self.failure = True, failure
            if self._connection:
                self._connection.abort(self)
            self._wake()

    def on_head(self, status: int, headers: Headers) -> None:
        self.status, self.headers = status, headers
        self._reads += 1
        named = dict(headers)
        events = named.get(b"content-type", b"").lower().startswith(b"text/event-stream")
        self.flowing = status == 200 and (events or bool(self._job and self._job.streamed))
        readable = events and named.get(b"content-encoding", b"identity") == b"identity"
        if self.flowing and readable and self._job:  # Other routes' dialects are unknown.
            self.observer = StreamObserver(
                dialect_of(self._job.route), self._job.sequences, self._tokens_per_event
            )

    def on_data(self, data: bytes) -> None:
        self._reads += 1
        if observer := self.observer:
            data = observer.feed(data)
            if not data:
                return
            if observer.tokens and (job := self._job):
                progress = job.progress
                progress.tokens, progress.last_token_s = observer.tokens, self._loop.time()
                if self.first_token_s is None:
                    self.first_token_s = progress.first_token_s = progress.last_token_s
        self._pass_on(data)

    def on_end(self, error: str | None) -> None:
        if not error and (observer := self.observer):
            if rest := bytes(observer.partial):
                observer.feed(b"\n")
                if observer.summary().whole:  # It merely lacks its last line end.
                    self._pass_on(rest)
            if not self.ready:
                error = "the stream holds no event"
        if error:
            # Until the client has some of it, a break that no event can mark is a failed attempt.
            self.ready &= bool(self._client or self.observer)
            self.stale_connection = bool(self._connection and self._connection.reused)
            self.stale_connection &= not self.status
            self.failure = Refusal(Outcome.ENGINE_ERROR, f"The answer broke off: {error}.")
        else:
            self._become_ready()
        self.ended = True
        self._wake()

    def _pass_on(self, data: bytes) -> None:
        client = self._client
        if client is None:
            self._held += data
            if not self.ready and (self.flowing or len(self._held) > _MAX_HELD_BYTES):
                self._become_ready()
        elif not client.is_closing():
            client.write(b"%x\r\n%b\r\n" % (len(data), data) if self._chunked else data)
            if client.get_write_buffer_size() > _MAX_UNSENT_BYTES and not self.ended:
                assert self._connection
                self._connection.transport.pause_reading()
                self._paused = True
                self._wake()

    def _become_ready(self) -> None:
        self.ready = True
        if self._job:
            self._job.progress.seen = True
        self._wake()

    def _wake(self) -> None:
        if self._wakeup and not self._wakeup.done():
            self._wakeup.set_result(None)

    async def _wait(
        self, done: Callable[[], bool], give_up: Callable[[], bool] = lambda: False
    ) -> None:
        reads, heard_s = self._reads, self._loop.time()
        while not self.ended and not done():
            if reads != self._reads:
                reads, heard_s = self._reads, self._loop.time()
            elif self._loop.time() - heard_s >= self._silence_s or give_up():
                self.interrupt(Refusal(Outcome.ENGINE_TIMEOUT, "The engine has gone silent."))
                return
            self._wakeup = self._loop.create_future()
            timer = self._loop.call_later(min(self._silence_s / 4, _LONGEST_CHECK_S), self._wake)
            try:
                await self._wakeup
            finally:
                timer.cancel()
