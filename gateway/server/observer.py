"""Watches an answer go by, in any of the dialects, and never changes it.

A stream's events are counted without parsing. Only the first and last few are read, for the first
token, the usage and the ending.
"""

from collections import deque
from dataclasses import dataclass
from typing import Any

import orjson

from gateway.backends.kinds import positive

_TAIL_EVENTS = 8
_MAX_HEAD_EVENTS = 16
_MAX_LINE_BYTES = 16 << 20
_CUT = ("length", "max_tokens", "max_output_tokens")
_INNER_PARTS = ("response", "message", "delta", "details")
_LAST_EVENTS = ("message_stop", "response.completed", "response.incomplete")


@dataclass(slots=True)
class Summary:
    finished: bool = False  # A finish reason came.
    closed: bool = False  # The dialect's end marker came.
    cut: bool = False
    error: str | None = None
    clients_fault: bool = False  # Some engines refuse a stream only after its 200.
    prompt_tokens: int | None = None
    output_tokens: int | None = None

    @property
    def whole(self) -> bool:
        return (self.closed or self.finished) and not self.error

    def read(self, payload: bytes) -> bool:
        """Take in an event or a whole answer. Return whether it carries generated text."""
        if payload == b"[DONE]":
            self.closed = True
            return False
        try:
            document = orjson.loads(payload)
        except orjson.JSONDecodeError:
            document = None
        if not isinstance(document, dict):
            return bool(payload)
        kind = str(document.get("type"))
        choices = document.get("choices")
        choices = list(map(_mapping, choices)) if isinstance(choices, list) else []
        for part in (document, *map(document.get, _INNER_PARTS), *choices):
            if isinstance(part, dict):
                self._read_part(part)
        if kind in ("error", "response.failed") or document.get("object") == "error":
            self.error = self.error or "error"
        if kind in _LAST_EVENTS or document.get("generated_text") is not None:
            self.closed = True
        if kind.endswith((".delta", "block_delta")) or "token" in document:
            return True
        return any(map(_has_text, choices))

    def _read_part(self, part: dict[str, Any]) -> None:
        if error := part.get("error"):
            self.error = str(error)[:200]
            invalid = _mapping(error).get("code") == 400
            self.clients_fault = invalid or "input validation error" in self.error.lower()
        reason = part.get("finish_reason") or _mapping(part.get("incomplete_details")).get("reason")
        if reason := reason or part.get("stop_reason"):
            self.finished = True
            self.cut = self.cut or reason in _CUT
            if reason in ("abort", "error"):
                self.error = str(reason)
        usage = _mapping(part.get("usage"))
        output = usage.get("completion_tokens", usage.get("output_tokens"))
        self.output_tokens = positive(output or part.get("generated_tokens")) or self.output_tokens
        if prompt := positive(usage.get("prompt_tokens", usage.get("input_tokens"))):
            self.prompt_tokens = prompt + (positive(usage.get("cache_read_input_tokens")) or 0)


class StreamObserver:
    def __init__(self, sequences: int = 1) -> None:
        self.tokens = 0  # Events since the first token, which most engines send one at a time.
        self.partial = bytearray()
        self._sequences = sequences
        self._head = Summary()
        self._head_events = 0
        self._tail: deque[bytes] = deque(maxlen=_TAIL_EVENTS)

    def feed(self, data: bytes) -> bytes:
        """Return the whole lines so far. A cut line waits, so an error can follow cleanly."""
        if self.partial or data[-1] != 10:
            data = self._whole_lines(data)
        if events := data.count(b"\ndata:") + data.startswith(b"data:"):
            if self.tokens:
                self.tokens += events
                self._tail.append(data)
            else:
                self._find_first_token(data)
        return data

    def summary(self) -> Summary:
        summary = Summary(prompt_tokens=self._head.prompt_tokens) if self.tokens else self._head
        last = _payloads(b"".join(self._tail))[-min(self.tokens, _TAIL_EVENTS) :]
        tokens = self.tokens - sum(not summary.read(payload) for payload in last)
        summary.output_tokens = summary.output_tokens or tokens
        summary.finished &= self._sequences == 1  # One choice's end says nothing of the others.
        return summary

    def _whole_lines(self, data: bytes) -> bytes:
        cut = data.rfind(b"\n") + 1
        if not cut and len(self.partial) < _MAX_LINE_BYTES:
            self.partial += data
            return b""
        lines = bytes(self.partial) + data[:cut]
        self.partial[:] = data[cut:]
        return lines

    def _find_first_token(self, data: bytes) -> None:
        payloads = _payloads(data)
        for index, payload in enumerate(payloads):
            self._head_events += 1
            if self._head.read(payload) or self._head_events > _MAX_HEAD_EVENTS:
                self.tokens = len(payloads) - index
                self._tail.append(data)
                return


def _payloads(lines: bytes) -> list[bytes]:
    return [line[5:].strip() for line in lines.split(b"\n") if line.startswith(b"data:")]


def _mapping(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _has_text(choice: dict[str, Any]) -> bool:
    delta = _mapping(choice.get("delta"))
    return bool(choice.get("text")) or any(value for key, value in delta.items() if key != "role")
