"""The answer that one request's client gets, whichever engines it comes from."""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, Any

from aiohttp import web

from gateway.backends.fleet import Fleet
from gateway.dialects import dialect_of
from gateway.dialects.summary import Summary
from gateway.server import headers
from gateway.server.admission.base import Admission
from gateway.server.forwarding.attempts import Attempts
from gateway.server.forwarding.outlet import UNBUFFERED, Outlet
from gateway.server.forwarding.relay import Relay
from gateway.server.forwarding.resuming.memory import ResumeMemory
from gateway.server.forwarding.resuming.resumption import Ending, Rest, Resumption
from gateway.server.forwarding.retries import BROKEN, engines_error, outcome_of
from gateway.server.intake.incoming import Incoming
from gateway.server.outcomes import Outcome, Refusal
from gateway.server.telemetry.metrics import Metrics

if TYPE_CHECKING:
    from gateway.server.telemetry.tracing.export import Tracer

_UNBUFFERED_BYTES = 32 << 10  # A larger answer may have to wait for its reader.


class Forwarder:
    def __init__(
        self,
        incoming: Incoming,
        admission: Admission,
        fleet: Fleet,
        metrics: Metrics,
        spawn: Callable[[Coroutine[Any, Any, None]], None],
        resume_memory: ResumeMemory,
        tracer: Tracer | None,
        outlet: Outlet | None = None,
    ) -> None:
        self.trace = tracer.begin(incoming.route, incoming.request.headers) if tracer else None
        self.outcome = Outcome.INTERNAL_ERROR
        self.attempts = Attempts(incoming, admission, fleet, metrics, spawn, self.trace)
        self._outlet = outlet or Outlet(incoming)
        self._incoming = incoming
        self._admission = admission
        self._fleet = fleet
        self._metrics = metrics
        self._resume_memory = resume_memory if incoming.settings.resume_streams else None
        self._resumption: Resumption | None = None
        self._refusal_status: int | None = None
        self.whole_answer: Summary | None = None

    @property
    def status(self) -> int | None:
        response = self._outlet.response
        return self._refusal_status if response is None else response.status

    async def forward(self) -> web.StreamResponse:
        incoming, outlet = self._incoming, self._outlet
        relay = await self.attempts.until_answered(incoming.body, outlet)
        if self._resume_memory and relay.observer and relay.meant_status == 200:
            memory = self._resume_memory
            self._resumption = Resumption.of(incoming, self._admission, memory, outlet.write)
        incoming.body = b""
        if outlet.response is None and relay.ended and not self._resumption:
            return await self._answer_at_once(relay)
        if outlet.response is not None and not relay.observer:
            return await self._answer_with_error(relay)
        await outlet.begin(relay.status, _relayed_headers(relay), events=bool(relay.observer))
        if self._resumption:
            return await outlet.finish(await self._flow_and_resume(relay, self._resumption))
        await relay.flow(outlet, outlet.write)
        ending = self._conclude(relay)
        if relay.failure and not relay.observer:
            return outlet.cut_off()  # It has no place for an error, and must not look complete.
        return await outlet.finish(ending)

    def cut_off(self) -> web.StreamResponse:
        return self._outlet.cut_off()

    def refuse(self, refusal: Refusal) -> web.StreamResponse:
        incoming, outlet = self._incoming, self._outlet
        self.outcome = refusal.outcome
        refusal.drop_traceback()
        if outlet.response is None:
            self._refusal_status = refusal.status
            response = refusal.response(incoming.route)
            response.headers.update(incoming.answer_headers)
            return response
        if not outlet.takes_events:
            return outlet.cut_off()
        outlet.write(refusal.event(incoming.route))
        return outlet.response

    def hung_up(self) -> None:
        if self.outcome is not Outcome.INTERNAL_ERROR:
            return  # It had been concluded.
        relay, stopped = self.attempts.relay, self.attempts.stopped
        self.outcome = stopped.outcome if stopped else Outcome.CANCELLED
        # Clients close as soon as they see the end marker, often before the engine does.
        if self._outlet.response is not None and relay and relay.observer:
            summary = relay.summary()
            if summary.closed and summary.whole:
                self._complete(self._resumption.whole(summary) if self._resumption else summary)

    def close(self) -> None:
        """Call once, however the request ended."""
        self._outlet.close()
        if self._resumption:
            self._resumption.close()
        self.attempts.release()
        self.attempts.settle(self.outcome)

    async def _answer_at_once(self, relay: Relay) -> web.StreamResponse:
        ending = self._conclude(relay)
        body = relay.take_held() + ending
        response = self._outlet.whole(relay.status, _relayed_headers(relay), body)
        return await self._outlet.finish(b"") if len(body) > _UNBUFFERED_BYTES else response

    async def _answer_with_error(self, relay: Relay) -> web.StreamResponse:
        """The client was promised events, and the engine's answer is something else."""
        if relay.status < 300:
            raise Refusal(Outcome.ENGINE_ERROR, "The engine's answer is not a stream of events.")
        self._conclude(relay)
        error = engines_error(relay, self.outcome)
        return await self._outlet.finish(
            b"\n" + dialect_of(self._incoming.route).error_event(error)
        )

    async def _flow_and_resume(self, relay: Relay, resumption: Resumption) -> bytes:
        """Return the stream's last bytes."""
        transcript, admission = resumption.transcript, self._admission

        def feed(lines: bytes) -> None:
            transcript.feed(lines)
            if transcript.misjoined:
                relay.interrupt()

        while True:
            await relay.flow(self._outlet, feed)
            if transcript.misjoined:
                self.attempts.settle(Outcome.CANCELLED)  # The engine is not at fault.
                raise Refusal(Outcome.STREAM_BROKEN, "The answer broke off, and could not go on.")
            summary = resumption.whole(relay.summary())
            outcome, failure = outcome_of(relay, summary)
            if outcome is Outcome.COMPLETED:
                self._complete(summary)
                return b""
            self.attempts.settle(outcome)
            plan, error = None, bytes(transcript.withheld)
            if outcome in BROKEN or outcome is Outcome.ENGINE_BUSY:
                assert admission.job
                engines = self._fleet.by_model.get(admission.model, ())
                plan = await resumption.plan(admission.job, relay.engine, engines)
            if plan:
                self._outlet.end_event()
            if isinstance(plan, Ending):
                self._complete(plan.summary)
                return plan.events
            if not plan or not (following := await self._resume(plan, resumption)):
                self.outcome = outcome
                self.attempts.release()
                return error + (failure.event(self._incoming.route) if failure else b"")
            relay = following

    async def _resume(self, rest: Rest, resumption: Resumption) -> Relay | None:
        attempts = self.attempts
        self._admission.replace_job(rest.job)
        resumption.transcript.begin_attempt(rest.seam)
        try:
            relay = await attempts.until_answered(rest.body, self._outlet, resumption.suits)
        except Refusal as refusal:
            if attempts.stopped:
                raise
            refusal.drop_traceback()
            return None
        if relay.meant_status == 200 and relay.observer:
            self._metrics.resumes.inc()
            return relay
        relay.interrupt()
        attempts.settle(outcome_of(relay, Summary())[0])
        return None

    def _conclude(self, relay: Relay) -> bytes:
        """Settle the accounts, and return the error event that a broken stream must end with."""
        summary = relay.summary()
        self.outcome, failure = outcome_of(relay, summary)
        if self.outcome is Outcome.COMPLETED:
            self._complete(summary)
        else:
            self.attempts.release()
        return failure.event(self._incoming.route) if failure and relay.observer else b""

    def _complete(self, summary: Summary) -> None:
        self.outcome, self.whole_answer = Outcome.COMPLETED, summary
        self.attempts.release(summary)


def _relayed_headers(relay: Relay) -> list[tuple[str, str]]:
    relayed = headers.for_client(relay.headers)
    if not relay.flowing:
        return relayed
    return [*(each for each in relayed if each[0] != UNBUFFERED[0]), UNBUFFERED]
