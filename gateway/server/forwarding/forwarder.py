"""One request's attempts on engines, and the answer that its client gets."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from aiohttp import HttpVersion11, web

from gateway.backends.engine import Engine
from gateway.backends.fleet import Fleet
from gateway.dialects.summary import Summary
from gateway.server import headers
from gateway.server.admission.base import Admission
from gateway.server.forwarding.relay import Relay
from gateway.server.forwarding.retries import Retry, judge_attempt, outcome_of, settle
from gateway.server.intake.incoming import Incoming
from gateway.server.outcomes import Outcome, Refusal
from gateway.server.telemetry.metrics import Metrics

_UNBUFFERED_BYTES = 32 << 10  # A larger answer may have to wait for its reader.
_SLOWDOWN = 4  # An unstreamed answer may take this many times the engine's recent pace.
_LONGEST_ANSWER_TOKENS = 32_768


class Forwarder:
    def __init__(
        self,
        incoming: Incoming,
        admission: Admission,
        fleet: Fleet,
        metrics: Metrics,
        spawn: Callable[[Coroutine[Any, Any, None]], None],
    ) -> None:
        self.relay: Relay | None = None  # Of the latest attempt.
        self.stopped: Refusal | None = None
        self._incoming = incoming
        self._request = incoming.request
        self._settings = incoming.settings
        self._record = incoming.record
        self._admission = admission
        self._fleet = fleet
        self._metrics = metrics
        self._spawn = spawn
        self._response: web.StreamResponse | None = None
        self._released = False

    async def forward(self) -> web.StreamResponse:
        return await self._answer(await self._reach_an_engine())

    def stop(self, refusal: Refusal) -> None:
        self.stopped = refusal
        if self.relay:
            self.relay.interrupt(refusal)

    def cut_off(self) -> web.StreamResponse:
        """Close the client's connection, which also cancels its handler."""
        if transport := self._request.transport:
            transport.abort()
        return web.Response() if self._response is None else self._response

    def refuse(self, refusal: Refusal) -> web.StreamResponse:
        self._record.outcome = refusal.outcome
        if self._response is not None:
            return self.cut_off()
        self._record.status = refusal.status
        response = refusal.response(self._record.route)
        response.headers.update(headers.own(self._record))
        return response

    def hung_up(self) -> None:
        if self._record.outcome is not Outcome.INTERNAL_ERROR:
            return  # It had been concluded.
        self._record.outcome = self.stopped.outcome if self.stopped else Outcome.CANCELLED
        # Clients close as soon as they see the end marker, often before the engine does.
        if self._response is not None and self.relay and self.relay.observer:
            summary = self.relay.summary()
            if summary.closed and summary.whole:
                self._record.outcome = Outcome.COMPLETED
                self._release(summary)

    def close(self) -> None:
        """Call once, however the request ended."""
        self._release()
        if relay := self.relay:
            settle(relay, self._record.outcome, self._fleet, self._admission.model)
            if relay.first_token_s is not None:
                self._record.ttft_s = relay.first_token_s - self._record.began_s

    async def _reach_an_engine(self) -> Relay:
        record, admission, fresh = self._record, self._admission, False
        while True:
            if self.stopped:
                raise self.stopped
            engine = await admission.next_engine()
            self.relay = relay = Relay(
                engine, admission.job, self._silence_s(engine), admission.tokens_per_event
            )
            admission.on_eviction(relay.interrupt)
            if self.stopped:  # Between its turn and its waking.
                raise self.stopped
            record.engine = engine.url
            record.attempts += 1
            spare = record.attempts < self._settings.limits.max_attempts
            await relay.start(self._head(engine), self._incoming.body, fresh)
            await relay.until_ready(self._stuck if spare else lambda: False)
            retry = judge_attempt(relay, self._fleet, admission.model, can_wait=bool(admission.job))
            if retry is Retry.FREE:
                fresh = fresh or relay.stale_connection
                record.attempts -= 1
            elif retry is Retry.NO or not spare:
                break
            self._metrics.retries.inc()
            relay.interrupt()
            admission.step_back()
        if relay.failure and not relay.ready:
            raise relay.failure
        self._incoming.body = b""
        return relay

    def _stuck(self) -> bool:
        assert self.relay
        engine = self.relay.engine
        return engine.health.stuck and self._fleet.has_stand_in(engine, self._admission.model)

    def _head(self, engine: Engine) -> bytes:
        request = self._request
        forwarded = headers.for_engine(request) + engine.authorize(self._incoming.credentials)
        forwarded.append((b"x-request-id", self._record.id.encode()))
        return engine.pool.head(
            request.method, request.rel_url.raw_path_qs, forwarded, len(self._incoming.body)
        )

    async def _answer(self, relay: Relay) -> web.StreamResponse:
        self._record.status = relay.status
        if relay.ended:
            ending = self._conclude(relay)
            body = relay.take_held() + ending
            whole = web.Response(body=body, **self._response_fields(relay))
            if len(body) > _UNBUFFERED_BYTES:
                await self._send(whole, b"")
            return whole
        self._response = response = web.StreamResponse(**self._response_fields(relay))
        if self._request.version < HttpVersion11:
            response.force_close()  # Nothing else marks the end, and aiohttp would keep it alive.
        await response.prepare(self._request)
        await relay.flow(self._request, chunked="Transfer-Encoding" in response.headers)
        ending = self._conclude(relay)
        if relay.failure and not relay.observer:
            return self.cut_off()  # It has no place for an error, and must not look complete.
        await self._send(response, ending)
        return response

    def _response_fields(self, relay: Relay) -> dict[str, Any]:
        own = headers.own(self._record) | ({"x-accel-buffering": "no"} if relay.flowing else {})
        relayed = [each for each in headers.for_client(relay.headers) if each[0] not in own]
        return {"status": relay.status, "headers": [*relayed, *own.items()]}

    async def _send(self, response: web.StreamResponse, ending: bytes) -> None:
        self._response = response
        async with asyncio.timeout(self._settings.timeouts.client_s):
            await response.prepare(self._request)
            await response.write_eof(ending)

    def _conclude(self, relay: Relay) -> bytes:
        """Settle the accounts, and return the error event that a broken stream must end with."""
        summary = relay.summary()
        self._record.outcome, failure = outcome_of(relay, summary)
        self._release(summary if self._record.outcome is Outcome.COMPLETED else None)
        return failure.event(self._record.route) if failure and relay.observer else b""

    def _release(self, summary: Summary | None = None) -> None:
        """Give up the engine for good; later calls do nothing. `summary` is a whole answer's."""
        if self._released:
            return
        self._released = True
        if relay := self.relay:
            job = self._admission.job
            if job and relay.running and not (job.streamed or relay.engine.kind.stops_on_hang_up):
                self._spawn(self._release_when_ended(relay))
                return
            if job and summary:
                job.progress.cached_tokens = summary.cached_tokens
            relay.interrupt()
        self._admission.release(summary)

    async def _release_when_ended(self, relay: Relay) -> None:
        """The engine goes on generating for a client that has gone, so the memory stays taken."""
        try:
            await relay.until_ended()
        finally:
            relay.interrupt()
            self._admission.release()

    def _silence_s(self, engine: Engine) -> float:
        silence_s, job = self._settings.timeouts.silence_s, self._admission.job
        if not job or job.streamed:
            return silence_s
        context = engine.ledger.capacity.context_tokens or _LONGEST_ANSWER_TOKENS
        tokens = min(job.stated_max_output or context, context)
        return silence_s + _SLOWDOWN * tokens * engine.ledger.pace.step_s
