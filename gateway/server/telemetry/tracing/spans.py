"""One request's spans, named by the GenAI conventions. None holds a prompt, an answer or a key."""

from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from opentelemetry import propagate
from opentelemetry.trace import Span, SpanKind, StatusCode, Tracer, set_span_in_context

from gateway.backends.engine import Engine
from gateway.backends.wire import Headers
from gateway.dialects.chat import CHAT
from gateway.dialects.completions import COMPLETIONS
from gateway.dialects.generate import GENERATE, GENERATE_STREAM
from gateway.dialects.messages import MESSAGES
from gateway.dialects.responses import RESPONSES
from gateway.dialects.summary import Summary
from gateway.server.outcomes import Outcome
from gateway.server.telemetry.record import RequestRecord

_OPERATIONS = {
    **dict.fromkeys((CHAT, RESPONSES, MESSAGES), "chat"),
    **dict.fromkeys((COMPLETIONS, GENERATE, GENERATE_STREAM), "text_completion"),
    "/v1/embeddings": "embeddings",
}
_NO_ERRORS = (Outcome.COMPLETED, Outcome.CANCELLED)


class Trace:
    """The request's span, and under it one at a time for a wait or an attempt."""

    def __init__(self, tracer: Tracer, route: str, headers: Mapping[str, str]) -> None:
        self._tracer = tracer
        self._operation = _OPERATIONS.get(route, route)
        callers = propagate.extract(headers)
        self._request = tracer.start_span(self._operation, callers, SpanKind.CLIENT)
        self._context = set_span_in_context(self._request, callers)
        self._step: Span | None = None
        self._provider = "sortedf"  # Until an engine has it.

    def wait(self) -> None:
        self._step = self._tracer.start_span("backlog", self._context)

    def attempt(self, engine: Engine, forwarded: Headers) -> Headers:
        """Return the headers that make the engine's span a child of the attempt's."""
        self._provider, address = engine.kind.name, urlsplit(engine.url)
        attributes = _known({"server.address": address.hostname, "server.port": address.port})
        self._step = self._tracer.start_span("attempt", self._context, SpanKind.CLIENT, attributes)
        carrier: dict[str, str] = {}
        propagate.inject(carrier, set_span_in_context(self._step, self._context))
        own = {name.lower().encode(): value.encode() for name, value in carrier.items()}
        return [*(each for each in forwarded if each[0] not in own), *own.items()]

    def end_step(self, outcome: Outcome = Outcome.COMPLETED, status: int = 0) -> None:
        if step := self._step:
            self._step = None
            if status:
                step.set_attribute("http.response.status_code", status)
            _end(step, outcome)

    def end(self, record: RequestRecord, summary: Summary | None) -> None:
        """`summary` is a whole answer's."""
        span = self._request
        self.end_step(record.outcome)
        if span.is_recording():
            span.update_name(f"{self._operation} {record.model or ''}".rstrip())
            reason = summary and summary.finish_reason
            attributes = {
                "gen_ai.operation.name": self._operation,
                "gen_ai.provider.name": self._provider,
                "gen_ai.request.model": record.model,
                "gen_ai.request.stream": record.stream,
                "gen_ai.response.id": summary and summary.id,
                "gen_ai.response.model": summary and summary.model,
                "gen_ai.response.finish_reasons": [reason] if reason else None,
                "gen_ai.response.time_to_first_chunk": record.ttft_s,
                "gen_ai.usage.input_tokens": record.prompt_tokens if summary else None,
                "gen_ai.usage.output_tokens": record.output_tokens,
                "gen_ai.usage.cache_read.input_tokens": summary and summary.cached_tokens,
                "http.route": record.route,
                "http.response.status_code": record.status,
                "sortedf.request_id": record.id,
                "sortedf.outcome": record.outcome.value,
                "sortedf.priority": record.priority,
                "sortedf.attempts": record.attempts,
                "sortedf.queue_s": record.queue_s,
                "sortedf.waited_for": record.waited_for and str(record.waited_for),
            }
            span.set_attributes(_known(attributes))
        _end(span, record.outcome)


def _known(attributes: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in attributes.items() if value is not None}


def _end(span: Span, outcome: Outcome) -> None:
    if outcome not in _NO_ERRORS:  # An engine's message is left out, as it may quote the prompt.
        span.set_attribute("error.type", outcome.value)
        span.set_status(StatusCode.ERROR)
    span.end()
