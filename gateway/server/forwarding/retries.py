"""What an engine's answer means: for the engine's health, for a retry, and for the request."""

from enum import Enum, auto

import orjson

from gateway.backends.fleet import Fleet
from gateway.dialects.dialect import ApiError
from gateway.dialects.fields import mapping
from gateway.dialects.summary import Summary
from gateway.server.forwarding.relay import Relay
from gateway.server.outcomes import Outcome, Refusal

BROKEN = (Outcome.STREAM_BROKEN, Outcome.ENGINE_TIMEOUT, Outcome.ENGINE_ERROR)
_BUSY = (429, 503)
_MAX_MESSAGE_CHARS = 2000
_GENERATION_FAILED = 424  # TGI's.
_NOT_IMPLEMENTED = 501  # llama.cpp's answer to a route that its flags leave off.


class Retry(Enum):
    NO = auto()  # The client gets this answer.
    YES = auto()
    FREE = auto()  # Nobody's fault, so it does not count as an attempt.


def judge_attempt(relay: Relay, fleet: Fleet, model: str, can_wait: bool) -> Retry:
    """Call once for each attempt, before the client has seen any of it.

    `can_wait` says that a retry would sit out the pause of a busy engine.
    """
    engine, failure = relay.engine, relay.failure
    has_stand_in = fleet.has_stand_in(engine, model)
    if not relay.ready:
        if failure is None or relay.stale_connection:  # Evicted, or an idle socket had closed.
            return Retry.FREE
        if failure.outcome is Outcome.SHUTTING_DOWN:
            return Retry.NO
        fleet.blame(engine, model)
        silent = failure.outcome is Outcome.ENGINE_TIMEOUT
        return Retry.NO if silent and not has_stand_in else Retry.YES
    if relay.meant_status in _BUSY:
        engine.was_busy()
        return Retry.YES if can_wait or has_stand_in else Retry.NO
    if _faulty(relay.meant_status):
        fleet.blame(engine, model)
        return Retry.YES if has_stand_in else Retry.NO
    engine.health.answered()
    return Retry.NO


def settle(relay: Relay, outcome: Outcome, fleet: Fleet, model: str) -> None:
    """Once a relayed answer is over. An engine that begins streams well may still break them."""
    if not relay.ready or relay.meant_status in _BUSY or _faulty(relay.meant_status):
        return  # `judge_attempt` has counted it.
    if outcome in BROKEN:
        fleet.blame(relay.engine, model)
    elif outcome is Outcome.ENGINE_BUSY:
        relay.engine.was_busy()
    else:
        relay.engine.concluded()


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
