"""What an engine's answer means: for the engine's health, for a retry, and for the request."""

from enum import Enum, auto

from gateway.backends.fleet import Fleet
from gateway.dialects.summary import Summary
from gateway.server.forwarding.relay import Relay
from gateway.server.outcomes import Outcome, Refusal

_BUSY = (429, 503)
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
    if _busy(relay):
        engine.was_busy()
        return Retry.YES if can_wait or has_stand_in else Retry.NO
    if _faulty(relay.status):
        fleet.blame(engine, model)
        return Retry.YES if has_stand_in else Retry.NO
    engine.health.answered()
    return Retry.NO


def settle(relay: Relay, outcome: Outcome, fleet: Fleet, model: str) -> None:
    """Once a relayed answer is over. An engine that begins streams well may still break them."""
    if not relay.ready or _busy(relay) or _faulty(relay.status):
        return  # `judge_attempt` has counted it.
    if outcome in (Outcome.STREAM_BROKEN, Outcome.ENGINE_TIMEOUT, Outcome.ENGINE_ERROR):
        fleet.blame(relay.engine, model)
    else:
        relay.engine.concluded()


def outcome_of(relay: Relay, summary: Summary) -> tuple[Outcome, Refusal | None]:
    """Of an answer that has ended; and the failure, if the client has yet to be told of it."""
    failure = relay.failure
    if _busy(relay):
        return Outcome.ENGINE_BUSY, None
    if relay.status >= 300:
        return Outcome.ENGINE_ERROR if _faulty(relay.status) else Outcome.CLIENT_ERROR, None
    if summary.error:
        return Outcome.CLIENT_ERROR if summary.clients_fault else Outcome.ENGINE_ERROR, None
    if summary.whole and (not failure or (relay.observer and summary.closed)):
        return Outcome.COMPLETED, None
    if failure and failure.outcome is not Outcome.ENGINE_ERROR:
        return failure.outcome, failure
    return Outcome.STREAM_BROKEN, Refusal(
        Outcome.STREAM_BROKEN, "The engine's answer ended before it was complete."
    )


def _faulty(status: int) -> bool:
    return status == _GENERATION_FAILED or (status >= 500 and status != _NOT_IMPLEMENTED)


def _busy(relay: Relay) -> bool:
    if relay.observer and not relay.observer.tokens:  # TGI says so in an event, after a 200.
        return "overloaded" in (relay.observer.summary().error or "").lower()
    return relay.status in _BUSY
