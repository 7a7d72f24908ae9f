"""The client's end of an answer. It outlasts attempts, and keeps a silent stream alive."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from aiohttp import HttpVersion11, web

from gateway.dialects import dialect_of
from gateway.server.intake.incoming import Incoming

UNBUFFERED = ("x-accel-buffering", "no")  # Tells nginx to pass a stream on as it comes.
_MAX_UNSENT_BYTES = 256 << 10
_EVENT_ENDS = (b"\n\n", b"\n\r\n")
_OWN_STREAM = [("content-type", "text/event-stream"), ("cache-control", "no-cache"), UNBUFFERED]


class Outlet:
    def __init__(self, incoming: Incoming) -> None:
        self.response: web.StreamResponse | None = None  # Once its status is beyond recall.
        self.takes_events = False  # It is an open stream of events, so an error can be one.
        self.on_full: Callable[[], None] | None = None
        self._request = incoming.request
        self._incoming = incoming
        self._client_s = incoming.settings.timeouts.client_s
        self._now = incoming.loop.time
        self._client: asyncio.Transport | None = None
        self._chunked = False
        self._last = _EVENT_ENDS[0]
        self._written_s = incoming.began_s
        self._keeper: asyncio.TimerHandle | asyncio.Task[None] | None = None
        if every_s := incoming.settings.keep_alive:
            # Most requests end before the timer does, and never need the task.
            self._keeper = incoming.loop.call_later(every_s, self._start_keeping, every_s)

    def whole(self, status: int, relayed: list[tuple[str, str]], body: bytes) -> web.Response:
        self.response = web.Response(status=status, headers=self._with_own(relayed), body=body)
        return self.response

    async def begin_events(self) -> None:
        """Commit to a 200 before any engine has answered."""
        await self.begin(200, _OWN_STREAM, events=True)

    async def begin(self, status: int, relayed: list[tuple[str, str]], events: bool) -> None:
        """Send the headers, unless some have been sent."""
        if self.response is not None:
            return
        self.takes_events = events
        self.response = web.StreamResponse(status=status, headers=self._with_own(relayed))
        if self._request.version < HttpVersion11:
            self.response.force_close()  # Nothing else marks the end.
        await self.response.prepare(self._request)
        self._client = self._request.transport
        self._chunked = "Transfer-Encoding" in self.response.headers

    def write(self, data: bytes) -> None:
        """Straight to the socket, as this runs for every token."""
        client = self._client
        if client is not None and not client.is_closing():
            self._last = data
            if self._keeper:
                self._written_s = self._now()
            client.write(b"%x\r\n%b\r\n" % (len(data), data) if self._chunked else data)
            if client.get_write_buffer_size() > _MAX_UNSENT_BYTES and self.on_full:
                self.on_full()

    def end_event(self) -> None:
        if not self._last.endswith(_EVENT_ENDS):
            self.write(b"\n")
            self._last = _EVENT_ENDS[0]

    async def drain(self) -> None:
        async with asyncio.timeout(self._client_s):
            await self._request.writer.drain()

    async def finish(self, ending: bytes) -> web.StreamResponse:
        response = self.response
        assert response is not None
        self.close()
        async with asyncio.timeout(self._client_s):
            await response.prepare(self._request)
            await response.write_eof(ending)
        return response

    def cut_off(self) -> web.StreamResponse:
        """Close the client's connection, which also cancels its handler."""
        if transport := self._request.transport:
            transport.abort()
        return web.Response() if self.response is None else self.response

    def close(self) -> None:
        self.takes_events = False
        if self._keeper:
            self._keeper.cancel()
            self._keeper = None

    def _with_own(self, relayed: list[tuple[str, str]]) -> list[tuple[str, str]]:
        own = self._incoming.answer_headers
        return [*(each for each in relayed if each[0] not in own), *own.items()]

    def _start_keeping(self, every_s: float) -> None:
        self._keeper = asyncio.create_task(self._keep_alive(every_s))

    async def _keep_alive(self, every_s: float) -> None:
        user_agent = self._request.headers.get("user-agent", "")
        event = dialect_of(self._incoming.route).keep_alive_event(user_agent)
        with suppress(ConnectionError):  # The handler learns of it too.
            while True:
                if self._incoming.stream:  # Known only once the body has been read.
                    await self.begin_events()
                if self.takes_events and self._client and not self._client.get_write_buffer_size():
                    self._ping(event, every_s)
                due_s = self._written_s + every_s - self._now()
                await asyncio.sleep(due_s if due_s > 0 else every_s)

    def _ping(self, event: bytes, every_s: float) -> None:
        # Timers may fire a little early.
        if self._now() - self._written_s >= 0.9 * every_s:
            whole = self._last.endswith(_EVENT_ENDS)
            self.write(event if whole else b":\n")  # Only a comment may stand inside an event.
