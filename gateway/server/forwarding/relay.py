"""One attempt on one engine: carries its answer to the client, byte for byte.

This is the hot path. Once a stream flows, each read from the engine becomes one write to the
client's socket, inside the callback. The handler's task wakes only for the start, the end, a full
socket or a check for silence.
"""

import asyncio
import re
import zlib
from collections.abc import Callable

from gateway.backends.wire import Connection, Headers
from gateway.dialects import dialect_of
from gateway.dialects.fields import positive
from gateway.dialects.summary import Summary
from gateway.server.forwarding.observer import StreamObserver
from gateway.server.forwarding.outlet import Outlet
from gateway.server.forwarding.patience import Patience
from gateway.server.outcomes import Outcome, Refusal

_MAX_HELD_BYTES = 16 << 20  # Up to this, an unstreamed answer is held whole, and can be retried.
# Events before the first token are held this long, so that a refusal after them can be retried.
_OPENING_S = 0.5
_NO_COMMENT = re.compile(rb"^[^:\r\n]", re.MULTILINE)
_LONGEST_CHECK_S = 2.0
_ERROR_BYTES = 1024


class Relay:
    def __init__(self, patience: Patience, tokens_per_event: float) -> None:
        self.engine = patience.engine
        self.status = 0
        self.meant_status = 0  # Differs where a stream opens with a refusal, after its 200.
        self.headers: Headers = []
        self.observer: StreamObserver | None = None
        self.first_token_s: float | None = None
        self.flowing = False  # The answer is a stream, so it is not held back.
        self.ready = False  # There is something to show to the client.
        self.ended = False
        self.failure: Refusal | None = None
        self.stale_connection = False
        self.withheld = False  # Even a stream's tokens are held, until its end or `release`.
        self.on_tokens: Callable[[], None] | None = None
        self._job = patience.job
        self._tokens_per_event = tokens_per_event
        self._patience = patience
        self._loop = asyncio.get_running_loop()
        self._connection: Connection | None = None
        self._sink: Callable[[bytes], None] | None = None
        self._paused = self._has_comments = False
        self._opening: asyncio.TimerHandle | None = None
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

    async def until_ready(self, give_up: Callable[[], bool]) -> bytes:
        """Return early with the engine's own keep-alive comments, if it has sent nothing else."""
        await self._wait(lambda: self.ready or self._has_comments, give_up)
        self._has_comments = False
        return b"" if self.ready or self.ended else self.take_held()

    async def until_ended(self) -> None:
        await self._wait(lambda: False)

    def take_held(self) -> bytes:
        held, self._held = bytes(self._held), bytearray()
        return held

    def held_end(self) -> bytes:
        return bytes(self._held[-_ERROR_BYTES:])

    def release(self) -> None:
        if self.withheld:
            self.withheld = False
            self._become_ready()

    async def flow(self, outlet: Outlet, sink: Callable[[bytes], None]) -> None:
        """Give the answer to `sink`, which writes to `outlet`, as fast as the client reads."""
        self._sink, outlet.on_full = sink, self._pause
        try:
            if held := self.take_held():
                sink(held)
            while not self.ended:
                await self._wait(lambda: self._paused)
                if self._paused and self._connection and not self.ended:
                    await outlet.drain()
                    self._paused = False
                    if not self.ended:
                        self._connection.transport.resume_reading()
        finally:
            self._sink = outlet.on_full = None  # They refer to each other.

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
            self.ended, self.failure, self.on_tokens = True, failure, None
            if self._connection:
                self._connection.abort(self)
            self._wake()

    def on_head(self, status: int, headers: Headers) -> None:
        self.status = self.meant_status = status
        self.headers = headers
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
        (self._sink or self._hold)(data)
        if self.on_tokens and self.first_token_s is not None:
            self.on_tokens()

    def on_end(self, error: str | None) -> None:
        if observer := self.observer:
            if not error and (rest := bytes(observer.partial)):
                observer.feed(b"\n")
                last = observer.summary()
                if last.whole or (last.error and not observer.tokens):  # It lacks only a line end.
                    (self._sink or self._hold)(rest if last.whole else rest + b"\n\n")
            if not self.ready:
                opening = observer.summary()
                if opening.error:
                    self._become_ready()
                elif not opening.whole:
                    error = error or "the stream holds no answer"
        if error:
            # Until the client has some of it, a break that no event can mark is a failed attempt.
            self.ready &= bool(self._sink or self.observer)
            self.stale_connection = bool(self._connection and self._connection.reused)
            self.stale_connection &= not self.status
            self.failure = Refusal(Outcome.ENGINE_ERROR, f"The answer broke off: {error}.")
        elif not self.ready:
            self._become_ready()
        if self._job and not error and self.meant_status == 200:
            self.engine.worked_at_s = self._loop.time()
        self.ended, self.on_tokens = True, None
        self._wake()

    def _hold(self, data: bytes) -> None:
        self._held += data
        if self.ready or (self.withheld and len(self._held) <= _MAX_HELD_BYTES):
            return
        begun = self.observer.tokens if self.observer else self.flowing
        if begun or len(self._held) > _MAX_HELD_BYTES:
            self._become_ready()
        elif self.observer and not self._opening:
            self._has_comments = False
            self._opening = self._loop.call_later(_OPENING_S, self._end_opening)

    def _end_opening(self) -> None:
        assert self.observer
        self._opening = None
        if self.ended:
            return
        kept_alive = self._patience.settings.keep_alive  # Then the client needs no sign of life.
        if self.observer.summary().error or (_NO_COMMENT.search(self._held) and not kept_alive):
            self._become_ready()
        elif not kept_alive:
            self._has_comments = True
            self._wake()

    def _become_ready(self) -> None:
        self.ready = True
        if self._opening:
            self._opening.cancel()
        if (observer := self.observer) and (self.withheld or not observer.tokens):
            opening = observer.summary()
            if opening.error:
                self.meant_status = 503 if opening.busy else 400 if opening.clients_fault else 500
        if self._job:
            self._job.progress.seen = True
        self._wake()

    def _pause(self) -> None:
        if self._connection and not self.ended:
            self._connection.transport.pause_reading()
            self._paused = True
            self._wake()

    def _wake(self) -> None:
        if self._wakeup and not self._wakeup.done():
            self._wakeup.set_result(None)

    async def _wait(
        self, done: Callable[[], bool], give_up: Callable[[], bool] = lambda: False
    ) -> None:
        reads, heard_s = self._reads, self._loop.time()
        check_s = min(self._patience.settings.timeouts.silence_s / 4, _LONGEST_CHECK_S)
        while not self.ended and not done():
            if reads != self._reads:
                reads, heard_s = self._reads, self._loop.time()
            elif self._patience.has_run_out(heard_s, self._loop.time()) or give_up():
                self.interrupt(Refusal(Outcome.ENGINE_TIMEOUT, "The engine has gone silent."))
                return
            self._wakeup = self._loop.create_future()
            timer = self._loop.call_later(check_s, self._wake)
            try:
                await self._wakeup
            finally:
                timer.cancel()
