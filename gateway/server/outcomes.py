"""How a request can end, and the answers that the gateway itself gives."""

from enum import StrEnum
from typing import Any

import orjson
from aiohttp import web

from gateway.dialects import dialect_of
from gateway.dialects.dialect import ApiError


class Outcome(StrEnum):
    COMPLETED = "completed"
    CANCELLED = "cancelled"  # The client hung up.
    CLIENT_ERROR = "client_error"  # An engine's 4xx, relayed.
    ENGINE_BUSY = "engine_busy"  # An engine's 429 or 503, relayed.
    ENGINE_ERROR = "engine_error"
    ENGINE_TIMEOUT = "engine_timeout"
    STREAM_BROKEN = "stream_broken"
    BAD_REQUEST = "bad_request"
    UNAUTHORIZED = "unauthorized"
    NOT_FOUND = "not_found"
    TOO_LARGE = "too_large"
    SLOW_CLIENT = "slow_client"
    BACKLOG_FULL = "backlog_full"
    BACKLOG_BYTES_FULL = "backlog_bytes_full"
    RATE_LIMITED = "rate_limited"
    DEADLINE_UNREACHABLE = "deadline_unreachable"
    WAIT_EXPIRED = "wait_expired"
    NO_ENGINE = "no_engine"
    SHUTTING_DOWN = "shutting_down"
    INTERNAL_ERROR = "internal_error"


# Turned away for lack of room or time.
OVERLOAD = (
    Outcome.BACKLOG_FULL,
    Outcome.BACKLOG_BYTES_FULL,
    Outcome.DEADLINE_UNREACHABLE,
    Outcome.WAIT_EXPIRED,
)
# The client's own doing.
CLIENTS_OWN = (
    *(Outcome.CLIENT_ERROR, Outcome.BAD_REQUEST, Outcome.UNAUTHORIZED, Outcome.NOT_FOUND),
    *(Outcome.TOO_LARGE, Outcome.SLOW_CLIENT, Outcome.RATE_LIMITED),
)
_STATUSES = {
    Outcome.BAD_REQUEST: 400,
    Outcome.UNAUTHORIZED: 401,
    Outcome.NOT_FOUND: 404,
    Outcome.SLOW_CLIENT: 408,
    Outcome.TOO_LARGE: 413,
    Outcome.BACKLOG_FULL: 429,
    Outcome.BACKLOG_BYTES_FULL: 429,
    Outcome.DEADLINE_UNREACHABLE: 429,
    Outcome.RATE_LIMITED: 429,
    Outcome.INTERNAL_ERROR: 500,
    Outcome.ENGINE_ERROR: 502,
    Outcome.STREAM_BROKEN: 502,
    Outcome.ENGINE_TIMEOUT: 504,
}
_RETRY_AFTER_S = {429: 5, 503: 1}  # Unless a backlog says more.


class Refusal(Exception):
    """Ends a request with the gateway's own error."""

    def __init__(
        self, outcome: Outcome, message: str, param: str | None = None, code: str | None = None
    ) -> None:
        super().__init__(message)
        self.outcome = outcome
        self.status = _STATUSES.get(outcome, 503)
        self.retry_after_s = _RETRY_AFTER_S.get(self.status)
        text = message.encode(errors="replace").decode()
        self._error = ApiError(self.status, text, code or outcome.value, param)

    def drop_traceback(self) -> None:
        """Call once it has been caught for good, so that the request's body is freed at once.

        Whatever decided on a refusal still refers to it, and its traceback refers back to that.
        Such a cycle would wait for the garbage collector, which the gateway seldom runs.
        """
        self.__traceback__ = self.__context__ = self.__cause__ = None

    def response(self, route: str) -> web.Response:
        response = json_response(dialect_of(route).error_body(self._error), self.status)
        if self.retry_after_s:
            response.headers["Retry-After"] = str(self.retry_after_s)
        elif self.status == 429:
            response.headers["x-should-retry"] = "false"
        if self.status == 401:
            response.headers["WWW-Authenticate"] = "Bearer"
        if self.outcome in (Outcome.SHUTTING_DOWN, Outcome.SLOW_CLIENT):
            response.force_close()
        return response

    def event(self, route: str) -> bytes:
        """For a stream that has begun. The blank line ends whatever event was under way."""
        return b"\n" + dialect_of(route).error_event(self._error)


def unknown_model(name: str | None) -> Refusal:
    if name is None:
        return Refusal(Outcome.BAD_REQUEST, "Several models are served; set `model`.", "model")
    message = f"The model `{name[:200]}` does not exist. /v1/models lists those that do."
    return Refusal(Outcome.NOT_FOUND, message, "model", "model_not_found")


def no_engine() -> Refusal:
    return Refusal(Outcome.NO_ENGINE, "No engine is up for this model.")


def deadline_unreachable() -> Refusal:
    return Refusal(Outcome.DEADLINE_UNREACHABLE, "The answer could not be ready by its deadline.")


def shutting_down() -> Refusal:
    return Refusal(Outcome.SHUTTING_DOWN, "The gateway is shutting down.")


def json_response(document: Any, status: int = 200) -> web.Response:
    return web.Response(body=orjson.dumps(document), status=status, content_type="application/json")
