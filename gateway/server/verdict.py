"""What an engine's answer means: for the engine's health, for a retry, and for the request."""

from enum import Enum, auto

from gateway.server.observer import Summary
from gateway.server.outcomes import Outcome, Refusal
from gateway.server.relay import Relay

_BUSY = (429, 503)


class Verdict(Enum):
    FINAL = auto()  # The client gets this answer.
    RETRY = auto()
    AGAIN = auto()  # Nobody's fault, so it does not count as an attempt.


def judge(relay: Relay, has_stand_in: bool) -> Verdict:
    """Call once for each attempt, before the client has seen any of it."""
    engine, failure = relay.engine, relay.failure
    if not relay.ready:
        if failure is None or relay.stale_connection:  # Evicted, or an idle socket had closed.
            return Verdict.AGAIN
        if failure.outcome is Outcome.SHUTTING_DOWN:
            return Verdict.FINAL
        engine.failed(has_stand_in)
        silent = failure.outcome is Outcome.ENGINE_TIMEOUT
        return Verdict.FINAL if silent and not has_stand_in else Verdict.RETRY
    if relay.status in _BUSY or _overloaded(relay):
        engine.was_busy()
        return Verdict.RETRY
    if relay.status >= 500:
        engine.failed(has_stand_in)
        return Verdict.RETRY if has_stand_in else Verdict.FINAL
    engine.answered()
    return Verdict.FINAL


def outcome_of(relay: Relay, summary: Summary) -> tuple[Outcome, Refusal | None]:
    """Of an answer that has ended; and the failure, if the client has yet to be told of it."""
    failure = relay.failure
    if relay.status >= 300:
        if relay.status in _BUSY:
            return Outcome.ENGINE_BUSY, None
        return Outcome.ENGINE_ERROR if relay.status >= 500 else Outcome.CLIENT_ERROR, None
    if summary.error:
        return Outcome.ENGINE_ERROR, None
    if summary.whole and (not failure or (relay.observer and summary.closed)):
        return Outcome.COMPLETED, None
    if failure and failure.outcome is not Outcome.ENGINE_ERROR:
        return failure.outcome, failure
    return Outcome.STREAM_BROKEN, Refusal(
        Outcome.STREAM_BROKEN, "The engine's answer ended before it was complete."
    )


def _overloaded(relay: Relay) -> bool:
    """TGI says so in a stream's first event, after a 200."""
    if not relay.observer or relay.observer.tokens:
        return False
    return "overloaded" in (relay.observer.summary().error or "").lower()
