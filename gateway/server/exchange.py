"""The life of one request. One `Exchange` owns it, and `close` ends it exactly once."""

import asyncio
import logging

from aiohttp import web

from gateway.dialects.fields import BadRequest, TooManyValues
from gateway.scheduling.job import NO_PREFIX
from gateway.server.admission.base import Admission
from gateway.server.forwarding.forwarder import Forwarder
from gateway.server.intake.incoming import Incoming
from gateway.server.outcomes import Outcome, Refusal
from gateway.server.telemetry.record import RequestRecord

log = logging.getLogger("sortedf")


class Exchange:
    def __init__(self, incoming: Incoming, admission: Admission, forwarder: Forwarder) -> None:
        self.incoming = incoming
        self.admission = admission
        self.forwarder = forwarder

    async def run(self) -> web.StreamResponse:
        forwarder = self.forwarder
        try:
            if stopped := forwarder.attempts.stopped:
                raise stopped
            await self.admission.enter()
            return await forwarder.forward()
        except TooManyValues as error:
            return forwarder.refuse(Refusal(Outcome.TOO_LARGE, str(error)))
        except BadRequest as error:
            return forwarder.refuse(Refusal(Outcome.BAD_REQUEST, str(error), error.param))
        except Refusal as refusal:
            return forwarder.refuse(refusal)
        except asyncio.CancelledError:
            forwarder.hung_up()
            raise
        except (ConnectionError, TimeoutError) as error:  # Only writes to the client raise these.
            forwarder.hung_up()
            if isinstance(error, TimeoutError):
                forwarder.outcome = Outcome.SLOW_CLIENT
            return forwarder.cut_off()
        except Exception:
            log.exception("request %s failed inside the gateway", self.incoming.id)
            return forwarder.refuse(Refusal(Outcome.INTERNAL_ERROR, "The gateway failed."))

    def close(self) -> RequestRecord:
        """Call once after `run`, however that ended."""
        self.incoming.slot.leave()
        self.forwarder.close()
        record = self._record()
        if charge := self.admission.charge:
            charge.settle(self._used_tokens(record))
        if trace := self.forwarder.trace:
            trace.end(record, self.forwarder.whole_answer)
        return record

    def stop(self, refusal: Refusal) -> None:
        """End the request from outside, with an answer that says why."""
        self.forwarder.attempts.stop(refusal)
        self.admission.stop(refusal)

    def _used_tokens(self, record: RequestRecord) -> int | None:
        """What a tenant pays for: an answer, or as much of one as was made when its client left."""
        job, left = self.admission.job, record.outcome in (Outcome.CANCELLED, Outcome.SLOW_CLIENT)
        if record.outcome is Outcome.COMPLETED:
            output_tokens = record.output_tokens
            return output_tokens and (record.prompt_tokens or 0) + output_tokens
        if not (left and record.attempts):
            return 0
        return job.prompt_tokens + job.progress.tokens if job else None

    def _record(self) -> RequestRecord:
        incoming, admission, attempts = self.incoming, self.admission, self.forwarder.attempts
        engine, job, first_token_s = attempts.engine, admission.first_job, attempts.first_token_s
        return RequestRecord(
            id=incoming.id,
            route=incoming.route,
            arrived_at=incoming.arrived_at,
            observed=incoming.settings.observe,
            model=admission.model or None,
            engine=engine.url if engine else None,
            kv_budget=engine.learned_tokens if engine else None,
            capacity=engine.state.capacity if engine else None,
            priority=admission.priority,
            background=admission.background,
            over_quota=bool(admission.charge and admission.charge.over),
            tenant=incoming.tenant or None,
            session=job.session if job else None,
            stream=incoming.stream,
            outcome=self.forwarder.outcome,
            status=self.forwarder.status,
            attempts=attempts.count,
            queue_s=admission.queue_s,
            waited_for=admission.waited_for,
            sent_s=admission.sent_s,
            ttft_s=None if first_token_s is None else first_token_s - incoming.began_s,
            latency_s=incoming.loop.time() - incoming.began_s,
            deadline_s=admission.deadline_s,
            prompt_tokens=admission.prompt_tokens,
            cached_tokens=admission.cached_tokens,
            output_tokens=admission.output_tokens,
            max_tokens=admission.max_tokens,
            sequences=admission.sequences,
            forecast=admission.forecast,
            scheduled=job.state if job and admission.job else None,
            prefix=job.prefix if job else NO_PREFIX,
        )
