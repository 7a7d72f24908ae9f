"""Gets one line its result. It waits out an outage, and outlasts a few failures of engines."""

import asyncio
import json
import re
from collections.abc import Callable
from dataclasses import dataclass

import orjson

from gateway.batches.objects import EMBEDDINGS, Batch, Line, Result, Usage
from gateway.dialects.fields import BadRequest, parse_body
from gateway.server.lines import run_line
from gateway.server.outcomes import OVERLOAD, Outcome
from gateway.server.service import Service
from gateway.server.telemetry.record import RequestRecord

_NOT_ITS_FAULT = (*OVERLOAD, Outcome.NO_ENGINE, Outcome.ENGINE_BUSY, Outcome.SHUTTING_DOWN)
_BROKEN = (Outcome.ENGINE_ERROR, Outcome.ENGINE_TIMEOUT, Outcome.STREAM_BROKEN)
_MAX_ROUNDS = 3  # Of `max_attempts` each. A line may be what breaks the engines.
FIRST_PAUSE_S, _LONGEST_PAUSE_S = 1.0, 10.0
_MAX_QUOTED_BYTES = 2000
_MAX_PARSED_BYTES = 512 << 10
_USAGE = re.compile(r'"usage"\s*:\s*(\{.*)', re.DOTALL)


@dataclass(eq=False, slots=True)
class Attempt:
    line: Line
    on_sent: Callable[[], None]
    sent: bool = False  # The scheduler has let it go to an engine.

    async def result(self, service: Service, batch: Batch, text: bytes) -> Result:
        try:
            body = _body(text, self.line)
        except BadRequest as error:
            return Result.unanswered(self.line, "invalid_body", str(error))
        del text
        rounds, pause_s = 0, FIRST_PAUSE_S
        while True:
            self.sent = batch.endpoint == EMBEDDINGS  # Those go at once.
            answer = await run_line(service, batch.endpoint, body, batch.tenant, self._sent)
            outcome, self.sent = answer.record.outcome, False
            rounds += outcome in _BROKEN
            unserved = outcome is Outcome.NOT_FOUND and not answer.record.model  # Engines left.
            if rounds == _MAX_ROUNDS or not (unserved or outcome in _NOT_ITS_FAULT + _BROKEN):
                return self._result(answer.status, answer.body, answer.record)
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)

    def _sent(self) -> None:
        self.sent = True
        self.on_sent()

    def _result(self, status: int, body: bytes, record: RequestRecord) -> Result:
        whole = status != 200 or record.outcome is Outcome.COMPLETED
        if whole and (usage := _usage(body)) is not None:
            # The engine's own bytes. In JSON, a line break can only be space between values.
            answer = orjson.Fragment(body.translate(None, b"\r\n"))
            return Result.answered(self.line, status, record.id, answer, usage)
        said = body[:_MAX_QUOTED_BYTES].decode(errors="replace")
        if status != 200:
            error = {"error": {"message": said}}
            return Result.answered(self.line, status, record.id, error, Usage())
        return Result.unanswered(self.line, "engine_error", f"The engine's answer is bad: {said}")


def _usage(body: bytes) -> Usage | None:
    """None if it is no JSON object. Parsing all of a huge one would hold up every stream."""
    try:
        if len(body) <= _MAX_PARSED_BYTES:
            answer = json.loads(body.decode())
            return Usage.of(answer.get("usage")) if isinstance(answer, dict) else None
        if not (body.lstrip().startswith(b"{") and body[-64:].rstrip().endswith(b"}")):
            return None
        start = body.rfind(b'"usage"')
        found = _USAGE.match(body[start : start + _MAX_QUOTED_BYTES].decode(errors="replace"))
        return Usage.of(found and json.JSONDecoder().raw_decode(found[1])[0])
    except (ValueError, RecursionError):
        return None


def _body(text: bytes, line: Line) -> bytes:
    try:
        request = parse_body(text)
    except BadRequest:
        request = {}
    if request.get("custom_id") != line.custom_id or not isinstance(request.get("body"), dict):
        raise BadRequest("The input file was changed or removed on the gateway's disk.")
    # A result is one JSON object, so no line is streamed.
    kept = {k: v for k, v in request["body"].items() if k not in ("stream", "stream_options")}
    try:
        return orjson.dumps(kept)
    except orjson.JSONEncodeError:
        raise BadRequest("The body is nested too deeply.") from None
