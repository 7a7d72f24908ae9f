"""The life of one request. One `Exchange` owns it, and `run` ends it exactly once."""

import asyncio
import logging

from aiohttp import web

from gateway.dialects.fields import BadRequest
from gateway.server.admission.base import Admission
from gateway.server.forwarding.forwarder import Forwarder
from gateway.server.intake.incoming import Incoming
from gateway.server.outcomes import Outcome, Refusal

log = logging.getLogger("sortedf")


class Exchange:
    def __init__(self, incoming: Incoming, admission: Admission, forwarder: Forwarder) -> None:
        self.record = incoming.record
        self.incoming = incoming
        self.admission = admission
        self.forwarder = forwarder

    async def run(self) -> web.StreamResponse:
        record, forwarder = self.record, self.forwarder
        try:
            if stopped := forwarder.attempts.stopped:
                raise stopped
            await self.admission.enter()
            return await forwarder.forward()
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
                record.outcome = Outcome.SLOW_CLIENT
            return forwarder.cut_off()
        except Exception:
            log.exception("request %s failed inside the gateway", record.id)
            return forwarder.refuse(Refusal(Outcome.INTERNAL_ERROR, "The gateway failed."))
        finally:
            self.incoming.slot.leave()
            forwarder.close()
            record.latency_s = self.incoming.loop.time() - record.began_s

    def stop(self, refusal: Refusal) -> None:
        """End the request from outside, with an answer that says why."""
        self.forwarder.attempts.stop(refusal)
        self.admission.stop(refusal)
