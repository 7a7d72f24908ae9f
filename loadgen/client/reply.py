"""Reads an answer into its record, and judges whether it was whole."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from loadgen.results import Record

_CONTENT_FIELDS = ("content", "reasoning", "reasoning_content", "tool_calls")


class Failure(Exception):
    """`kind` is stored. `detail` may hold the server's words, so it is only ever shown."""

    def __init__(self, kind: str, detail: object = "") -> None:
        self.kind, self.detail = kind, str(detail)


class Reply:
    def __init__(self, record: Record, clock: Callable[[], float], streamed: bool) -> None:
        self.fingerprint: object = None
        self._record, self._clock, self.streamed = record, clock, streamed
        self._finished = False

    def on_headers(self, headers: Mapping[str, str]) -> None:
        try:
            queue_ms = float(headers.get("x-sortedf-queue-ms", ""))
        except ValueError:
            return
        if 0 <= queue_ms < math.inf:
            self._record.queue_s = queue_ms / 1000

    def on_event(self, event: Any) -> None:
        """Takes each event of a stream, or the whole of an answer that is not streamed."""
        try:
            if event.get("error") or event.get("object") == "error":
                raise Failure("error event", error_message(event))
            for choice in event.get("choices") or ():
                reason = choice.get("finish_reason")
                if reason in ("abort", "error"):
                    raise Failure("aborted by the engine")
                self._finished |= bool(reason)
                waiting = self.streamed and self._record.first_token_s is None
                if waiting and (reason or _has_content(choice)):
                    self._record.first_token_s = self._clock()
            if usage := event.get("usage"):
                self._record.usage_prompt_tokens = _count(usage.get("prompt_tokens"))
                self._record.usage_output_tokens = _count(usage.get("completion_tokens"))
                details = usage.get("prompt_tokens_details") or {}
                self._record.cached_tokens = _count(details.get("cached_tokens"))
            self.fingerprint = event.get("system_fingerprint") or self.fingerprint
        except (AttributeError, TypeError):
            raise Failure("malformed answer") from None

    def on_end(self) -> None:
        if not self._finished:
            raise Failure("ended without a finish reason")


def error_message(document: Any) -> str:
    """Engines nest their message in different ways."""
    for key in ("error", "message", "detail"):
        if isinstance(document, dict) and key in document:
            document = document[key]
    return str(document)


def _has_content(choice: dict[str, Any]) -> bool:
    delta = choice.get("delta") or {}
    return bool(choice.get("text")) or any(delta.get(name) for name in _CONTENT_FIELDS)


def _count(value: object) -> int | None:
    return value if type(value) is int and 0 <= value < 1 << 53 else None
