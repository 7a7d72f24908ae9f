"""What an engine's answer means: for the engine's health, for a retry, and for the request."""

import re
from enum import Enum, auto

import orjson

from gateway.backends.engine import Engine
from gateway.backends.fleet import Fleet
from gateway.dialects.dialect import ApiError
from gateway.dialects.fields import mapping
from gateway.dialects.summary import Summary
from gateway.server.forwarding.relay import Relay
from gateway.server.outcomes import Outcome, Refusal

BROKEN = (Outcome.STREAM_BROKEN, Outcome.ENGINE_TIMEOUT, Outcome.ENGINE_ERROR)
_BUSY = (429, 503)
_MAX_MESSAGE_CHARS = 2000
_LINK = re.compile(rb'url"\s*:\s*"https?:')  # To something that the engine has to fetch.
_GENERATION_FAILED = 424  # TGI's.
_NOT_IMPLEMENTED = 501  # llama.cpp's answer to a route that its flags leave off.


class Retry(Enum):
    NO = auto()  # The client gets this answer.
    YES = auto()
    FREE = auto()  # Nobody's fault, so it does not count as an attempt.


class Judge:
    """Judges the attempts of one request.

    An error that an engine answers with may be the request's doing, as with a dead link to an
    image. It counts against the engine only once another has served the same request.
    """

    def __init__(self, fleet: Fleet, model: str, body: bytes, can_wait: bool) -> None:
        """`can_wait` says that a retry would sit out the pause of a busy engine."""
        self._fleet, self._model, self._body, self._can_wait = fleet, model, body, can_wait
        self._suspects: list[Engine] = []

    def judge(self, relay: Relay) -> Retry:
        """Call once for each attempt, before the client has seen any of it."""
        engine, failure, status = relay.engine, relay.failure, relay.meant_status
        if relay.ready and status not in _BUSY and not _faulty(status):
            engine.health.answered()
            for suspect in self._suspects if status < 300 else ():
                self._fleet.blame(suspect, self._model)
            return Retry.NO
        has_stand_in = self._fleet.has_stand_in(engine, self._model)
        if not relay.ready:
            if failure is None or relay.stale_connection:  # Evicted, or an idle socket had closed.
                return Retry.FREE
            if failure.outcome is Outcome.SHUTTING_DOWN:
                return Retry.NO
            engine.failed()
            self._fleet.blame(engine, self._model)
            silent = failure.outcome is Outcome.ENGINE_TIMEOUT
            return Retry.NO if silent and not has_stand_in else Retry.YES
        if status in _BUSY:
            engine.was_busy()
            return Retry.YES if self._can_wait or has_stand_in else Retry.NO
        engine.failed()
        self._suspects.append(engine)
        return Retry.YES if has_stand_in and self._may_succeed_elsewhere() else Retry.NO

    def _may_succeed_elsewhere(self) -> bool:
        """Two errors point to the request, unless another engine is still to be heard."""
        if len(self._suspects) < 2:
            return True
        engines = self._fleet.by_model.get(self._model, ())
        sound = any(each.serving and not each.health.failing for each in engines)
        return sound and not _LINK.search(self._body)


def settle(relay: Relay, outcome: Outcome, fleet: Fleet, model: str) -> None:
    """Once a relayed answer is over. An engine that begins streams well may still break them."""
    engine = relay.engine
    if not relay.ready or relay.meant_status in _BUSY or _faulty(relay.meant_status):
        return  # The `Judge` has counted it.
    if outcome in BROKEN:
        engine.failed()
        fleet.blame(engine, model)
    elif outcome is Outcome.ENGINE_BUSY:
        engine.was_busy()
    else:
        engine.concluded()


def outcome_of(relay: Relay, summary: Summary) -> tuple[Outcome, Refusal | None]:
    """Of an answer that has ended; and the failure, if the client has yet to be told of it."""
    failure = relay.failure
    if relay.meant_status in _BUSY:
        return Outcome.ENGINE_BUSY, None
    if relay.meant_status >= 300:
        return Outcome.ENGINE_ERROR if _faulty(relay.meant_status) else Outcome.CLIENT_ERROR, None
    if summary.busy and relay.first_token_s is None:
        return Outcome.ENGINE_BUSY, None
    if summary.error:
        return Outcome.CLIENT_ERROR if summary.clients_fault else Outcome.ENGINE_ERROR, None
    if summary.whole and (not failure or (relay.observer and summary.closed)):
        return Outcome.COMPLETED, None
    if failure and failure.outcome is not Outcome.ENGINE_ERROR:
        return failure.outcome, failure
    return Outcome.STREAM_BROKEN, Refusal(
        Outcome.STREAM_BROKEN, "The engine's answer ended before it was complete."
    )


def engines_error(relay: Relay, outcome: Outcome) -> ApiError:
    """An engine's refusal, for a client that has been sent a 200 and can only be sent events."""
    body = relay.take_held()
    try:
        document = mapping(orjson.loads(body))
    except orjson.JSONDecodeError:
        document = {}
    error = mapping(document.get("error")) or document

    def text(*keys: str) -> str | None:
        texts = (each for each in map(error.get, keys) if isinstance(each, str))
        return next(texts, "")[:_MAX_MESSAGE_CHARS] or None

    said = text("message", "error", "detail") or body[:_MAX_MESSAGE_CHARS].decode(errors="replace")
    message = said or f"The engine answered {relay.status}."
    return ApiError(relay.status, message, text("code") or outcome.value, text("param"))


def _faulty(status: int) -> bool:
    return status == _GENERATION_FAILED or (status >= 500 and status != _NOT_IMPLEMENTED)
