"""The life of one request: read it, find it an engine, retry while that is safe, and answer.

One `Exchange` owns a request, and `run` ends it exactly once. This class passes a request straight
through; `ScheduledExchange` adds the estimate, the wait and the learning.
"""

from __future__ import annotations

import asyncio
import logging
from typing import TYPE_CHECKING, Any

from aiohttp import HttpVersion11, web

from gateway.backends.engine import Engine
from gateway.estimation.prompt import BadRequest, parse_body, read_model
from gateway.server import headers
from gateway.server.intake import Seat, read_body
from gateway.server.observer import Summary
from gateway.server.outcomes import Outcome, Refusal, no_engine, shutting_down, unknown_model
from gateway.server.relay import Relay
from gateway.server.trip import Trip
from gateway.server.verdict import Verdict, judge, outcome_of, settle

if TYPE_CHECKING:
    from gateway.server.service import Service

log = logging.getLogger("sortedf")

_UNBUFFERED_BYTES = 32 << 10  # A larger answer may have to wait for its reader.


class Exchange:
    can_wait = False

    def __init__(self, service: Service, request: web.BaseRequest) -> None:
        self.service = service
        self.request = request
        self.settings = service.config.settings
        self.loop = asyncio.get_running_loop()
        self.trip = Trip(headers.request_id(request), request.path, self.loop.time())
        self.credentials = service.access.credentials_to_forward(request)
        self.seat = Seat(service.rooms)
        self.body = b""
        self.model = ""
        self.relay: Relay | None = None
        self._response: web.StreamResponse | None = None
        self._passing: Engine | None = None
        self._stopped: Refusal | None = None

    async def run(self) -> web.StreamResponse:
        trip = self.trip
        self.service.exchanges.add(self)
        try:
            if self.service.draining:
                raise shutting_down()
            await self.prepare()
            return await self._answer(await self._reach_an_engine())
        except BadRequest as error:
            return self._refuse(Refusal(Outcome.BAD_REQUEST, str(error), error.param))
        except Refusal as refusal:
            return self._refuse(refusal)
        except asyncio.CancelledError:
            self._hung_up()
            raise
        except (ConnectionError, TimeoutError) as error:  # Only writes to the client raise these.
            self._hung_up()
            if isinstance(error, TimeoutError):
                trip.outcome = Outcome.SLOW_CLIENT
            return self.cut_off()
        except Exception:
            log.exception("request %s failed inside the gateway", trip.id)
            return self._refuse(Refusal(Outcome.INTERNAL_ERROR, "The gateway failed."))
        finally:
            self.seat.leave()
            self.release()
            if relay := self.relay:
                settle(relay, trip.outcome, self.service.fleet, self.model)
                if relay.first_token_s is not None:
                    trip.ttft_s = relay.first_token_s - trip.began_s
            trip.latency_s = self.loop.time() - trip.began_s
            self.service.record(self)

    def stop(self, refusal: Refusal) -> None:
        """End the request from outside, with an answer that says why."""
        self._stopped = refusal
        if self.relay:
            self.relay.interrupt(refusal)

    def cut_off(self) -> web.StreamResponse:
        """Close the client's connection, which also cancels `run`."""
        if transport := self.request.transport:
            transport.abort()
        return web.Response() if self._response is None else self._response

    async def prepare(self) -> None:
        """Check the request and choose its model."""
        requested = None
        if self.request.method != "OPTIONS":  # A browser's preflight has no key and no body.
            self.service.access.ceiling(self.request)
            self.body = await read_body(self.request, self.seat, self.settings)
        if self.body and (self.body.lstrip()[:1] == b"{" or "json" in self.request.content_type):
            requested = read_model(parse_body(self.body))
        fleet = self.service.fleet
        if not fleet.served_models:
            raise no_engine()
        if not (model := fleet.model_for(requested) if requested else fleet.served_models[0]):
            raise unknown_model(requested)
        self.trip.model = self.model = model
        self.seat.take(("passing", model), len(self.body), self.settings.limits)

    async def next_relay(self) -> Relay:
        """Wait for an engine, and return the relay for an attempt on it."""
        engines = [each for each in self.service.fleet.by_model.get(self.model, ()) if each.serving]
        if not engines:
            raise no_engine()
        failed = self.relay and self.relay.engine
        self._passing = min(
            engines, key=lambda each: (each is failed, not each.ledger.open, each.passing_through)
        )
        self._passing.passing_through += 1
        return Relay(self._passing, None, self.settings.timeouts.silence_s)

    def step_back(self) -> None:
        """Give up the engine of a failed attempt, before the next."""
        self.release()

    def release(self, summary: Summary | None = None) -> None:
        """Give up the engine for good; later calls do nothing. `summary` is a whole answer's."""
        if self.relay:
            self.relay.interrupt()
        if self._passing:
            self._passing.passing_through -= 1
            self._passing = None

    def own_headers(self) -> dict[str, str]:
        return {"x-request-id": self.trip.id}

    async def _reach_an_engine(self) -> Relay:
        trip, fleet, fresh = self.trip, self.service.fleet, False
        while True:
            if self._stopped:
                raise self._stopped
            self.relay = relay = await self.next_relay()
            if self._stopped:  # Between its turn and its waking.
                raise self._stopped
            engine = relay.engine
            trip.engine = engine.url
            trip.attempts += 1
            spare = trip.attempts < self.settings.limits.max_attempts
            await relay.start(self._head(engine), self.body, fresh)
            await relay.until_ready(self._stuck if spare else lambda: False)
            verdict = judge(relay, fleet, self.model, self.can_wait)
            if verdict is Verdict.AGAIN:
                fresh = fresh or relay.stale_connection
                trip.attempts -= 1
            elif verdict is Verdict.FINAL or not spare:
                break
            self.service.metrics.retries.inc()
            self.step_back()
        if relay.failure and not relay.ready:
            raise relay.failure
        self.body = b""
        return relay

    def _stuck(self) -> bool:
        assert self.relay
        engine = self.relay.engine
        return engine.health.stuck and self.service.fleet.has_stand_in(engine, self.model)

    def _head(self, engine: Engine) -> bytes:
        request = self.request
        forwarded = headers.for_engine(request) + engine.authorize(self.credentials)
        forwarded.append((b"x-request-id", self.trip.id.encode()))
        return engine.pool.head(
            request.method, request.rel_url.raw_path_qs, forwarded, len(self.body)
        )

    async def _answer(self, relay: Relay) -> web.StreamResponse:
        self.trip.status = relay.status
        if relay.ended:
            ending = self._conclude(relay)
            body = relay.take_held() + ending
            whole = web.Response(body=body, **self._response_fields(relay))
            if len(body) > _UNBUFFERED_BYTES:
                await self._send(whole, b"")
            return whole
        self._response = response = web.StreamResponse(**self._response_fields(relay))
        if self.request.version < HttpVersion11:
            response.force_close()  # Nothing else marks the end, and aiohttp would keep it alive.
        await response.prepare(self.request)
        await relay.flow(self.request, chunked="Transfer-Encoding" in response.headers)
        ending = self._conclude(relay)
        if relay.failure and not relay.observer:
            return self.cut_off()  # It has no place for an error, and must not look complete.
        await self._send(response, ending)
        return response

    def _response_fields(self, relay: Relay) -> dict[str, Any]:
        own = self.own_headers() | ({"x-accel-buffering": "no"} if relay.flowing else {})
        relayed = [each for each in headers.for_client(relay.headers) if each[0] not in own]
        return {"status": relay.status, "headers": [*relayed, *own.items()]}

    async def _send(self, response: web.StreamResponse, ending: bytes) -> None:
        self._response = response
        async with asyncio.timeout(self.settings.timeouts.client_s):
            await response.prepare(self.request)
            await response.write_eof(ending)

    def _conclude(self, relay: Relay) -> bytes:
        """Settle the accounts, and return the error event that a broken stream must end with."""
        summary = relay.summary()
        self.trip.outcome, failure = outcome_of(relay, summary)
        self.release(summary if self.trip.outcome is Outcome.COMPLETED else None)
        return failure.event(self.trip.route) if failure and relay.observer else b""

    def _hung_up(self) -> None:
        if self.trip.outcome is not Outcome.INTERNAL_ERROR:
            return  # It had been concluded.
        self.trip.outcome = self._stopped.outcome if self._stopped else Outcome.CANCELLED
        # Clients close as soon as they see the end marker, often before the engine does.
        if self._response is not None and self.relay and self.relay.observer:
            summary = self.relay.summary()
            if summary.closed and summary.whole:
                self.trip.outcome = Outcome.COMPLETED
                self.release(summary)

    def _refuse(self, refusal: Refusal) -> web.StreamResponse:
        self.trip.outcome = refusal.outcome
        if self._response is not None:
            return self.cut_off()
        self.trip.status = refusal.status
        response = refusal.response(self.trip.route)
        response.headers.update(self.own_headers())
        return response
