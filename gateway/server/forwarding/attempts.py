"""One request's attempts on engines: each is made, judged, and accounted for."""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, Any

from gateway.backends.engine import Engine
from gateway.backends.fleet import Fleet
from gateway.dialects.summary import Summary
from gateway.server import headers
from gateway.server.admission.base import Admission
from gateway.server.forwarding.guests import Guest
from gateway.server.forwarding.outlet import Outlet
from gateway.server.forwarding.patience import Patience
from gateway.server.forwarding.relay import Relay
from gateway.server.forwarding.retries import Judge, Retry, outcome_of, settle
from gateway.server.intake.incoming import Incoming
from gateway.server.outcomes import Outcome, Refusal, no_engine
from gateway.server.stages import next_stage
from gateway.server.telemetry.metrics import Metrics

if TYPE_CHECKING:
    from gateway.server.telemetry.tracing.spans import Trace


class Attempts:
    def __init__(
        self,
        incoming: Incoming,
        admission: Admission,
        fleet: Fleet,
        metrics: Metrics,
        spawn: Callable[[Coroutine[Any, Any, None]], None],
        trace: Trace | None,
    ) -> None:
        self.relay: Relay | None = None  # Of the attempt that has not been settled.
        self.stopped: Refusal | None = None
        self.count = 0
        self.engine: Engine | None = None  # Of the last attempt.
        self.first_token_s: float | None = None
        self._incoming = incoming
        self._admission = admission
        self._fleet = fleet
        self._metrics = metrics
        self._spawn = spawn
        self._trace = trace
        self._guest: Guest | None = None
        self._released = self._ran_again = False

    async def until_answered(
        self, body: bytes, outlet: Outlet, suits: Callable[[Engine], bool] | None = None
    ) -> Relay:
        """Return the attempt that the client is to get. `suits` may turn an engine down."""
        admission, fresh = self._admission, False
        left = self._incoming.settings.limits.max_attempts
        judge = Judge(self._fleet, admission.model, body, can_wait=bool(admission.job))
        while True:
            engine = await self._next_engine()
            left -= 1
            if suits and not suits(engine):
                if not left:
                    raise no_engine()
                admission.step_back()
                continue
            relay = await self._attempt(engine, body, outlet, fresh, spare=left > 0)
            if self._guest and self._guest.must_run_again(first_time=not self._ran_again):
                retry, self._ran_again = Retry.FREE, True
            else:
                retry = judge.judge(relay)
            if relay.status == 404 and await self._fleet.lost_model(engine, admission.model):
                retry = Retry.YES  # An adapter was unloaded there, and another engine has it.
            if retry is Retry.FREE:
                fresh = fresh or relay.stale_connection
                self.count -= 1
                left += 1
            elif retry is Retry.NO or not left:
                break
            self._metrics.retries.inc()
            relay.interrupt()
            self.settle(_failure_of(relay))
            admission.step_back()
        if relay.failure and not relay.ready:
            raise relay.failure
        return relay

    def stop(self, refusal: Refusal) -> None:
        self.stopped = refusal
        if self.relay:
            self.relay.interrupt(refusal)

    def settle(self, outcome: Outcome) -> None:
        """The present attempt, if there is one, is over."""
        relay, self.relay = self.relay, None
        if relay:
            settle(relay, outcome, self._fleet, self._admission.model)
            if self.first_token_s is None:
                self.first_token_s = relay.first_token_s
            if self._trace:
                self._trace.end_step(outcome, relay.status)

    def release(self, summary: Summary | None = None) -> None:
        """Give up the engine for good; later calls do nothing. `summary` is a whole answer's."""
        if self._released:
            return
        self._released = True
        if relay := self.relay:
            job = self._admission.job
            if job and relay.running and not (job.streamed or relay.engine.kind.stops_on_hang_up):
                self._spawn(self._release_when_ended(relay))
                return
            relay.interrupt()
        self._admission.release(summary)

    async def _next_engine(self) -> Engine:
        if self.stopped:
            raise self.stopped
        if self._trace and self._admission.job:
            self._trace.wait()
        engine = await self._admission.next_engine()
        if self._trace:
            self._trace.end_step()
        if self.stopped:  # Between its turn and its waking.
            raise self.stopped
        return engine

    async def _attempt(
        self, engine: Engine, body: bytes, outlet: Outlet, fresh: bool, spare: bool
    ) -> Relay:
        admission = self._admission
        patience = Patience(engine, admission.job, self._incoming.settings, admission.hides_output)
        self.relay = relay = Relay(patience, admission.tokens_per_event)
        admission.on_eviction(relay.interrupt)
        job = admission.job
        self._guest = Guest(job, relay) if job and engine.state.capacity.overflow_is_fatal else None
        body = self._guest.limited(body) if self._guest else body
        self.engine = engine
        self.count += 1
        head = self._head(engine, len(body))
        await next_stage()
        await relay.start(head, body, fresh)
        while comments := await relay.until_ready(self._stuck if spare else lambda: False):
            await outlet.begin_events()
            outlet.write(comments)
            await outlet.drain()
        return relay

    def _stuck(self) -> bool:
        assert self.relay
        engine = self.relay.engine
        return engine.health.stuck and self._fleet.has_stand_in(engine, self._admission.model)

    def _head(self, engine: Engine, body_bytes: int) -> bytes:
        request = self._incoming.request
        forwarded = headers.for_engine(request) + engine.authorize(self._incoming.credentials)
        forwarded.append((b"x-request-id", self._incoming.id.encode()))
        if self._trace:
            forwarded = self._trace.attempt(engine, forwarded)
        return engine.pool.head(request.method, request.rel_url.raw_path_qs, forwarded, body_bytes)

    async def _release_when_ended(self, relay: Relay) -> None:
        """The engine goes on generating for a client that has gone, so the memory stays taken."""
        try:
            await relay.until_ended()
        finally:
            relay.interrupt()
            self._admission.release()


def _failure_of(relay: Relay) -> Outcome:
    if relay.ready and relay.meant_status != 200:
        return outcome_of(relay, Summary())[0]
    return relay.failure.outcome if relay.failure else Outcome.CANCELLED  # It was evicted.
