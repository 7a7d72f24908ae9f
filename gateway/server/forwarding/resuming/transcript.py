"""Notes what a client has been sent, and makes a later attempt's events part of the same stream."""

from collections.abc import Callable
from typing import Any

import orjson

from gateway.dialects import dialect_of
from gateway.dialects.chat import CHAT
from gateway.dialects.fields import mapping, positive
from gateway.dialects.summary import Summary
from gateway.server.forwarding.resuming.memory import Allowance
from gateway.server.forwarding.resuming.seam import Seam

UNREAD_BYTES = 64 << 10  # Events are parsed only beyond this, so those of a short answer never are.
_IDENTITY = ("id", "object", "created", "model")


class Transcript:
    def __init__(self, route: str, write: Callable[[bytes], None], allowance: Allowance) -> None:
        self.text = bytearray()
        self.tokens = 0  # At least. An event may hold several.
        self.tokens_stated = False  # By the engine, up to the last text.
        self.prompt_tokens: int | None = None
        self.usable = True  # It is all plain text, and has all been kept.
        self.finished = False
        self.withheld = bytearray()  # From an engine's error on. It is sent if nothing better is.
        self.earlier_tokens: int | None = None  # Those before the present attempt, after a break.
        self._seam: Seam | None = None
        self._route = route
        self._write = write
        self._allowance = allowance
        self._unread = bytearray()
        self._identity: dict[str, Any] = {}
        self._has_role = self._has_last_usage = False

    @property
    def misjoined(self) -> bool:
        """The present attempt does not go on from the text so far."""
        return self._seam is not None and self._seam.joined is False

    def feed(self, lines: bytes) -> None:
        if self.withheld or b'"error"' in lines or b'"abort"' in lines:
            lines = self._withhold_error(lines)
        if self.earlier_tokens is not None:
            lines = b"\n".join(map(self._splice, lines.split(b"\n")))
            lines = self._seam.feed(lines) if self._seam else lines
        if lines:
            self._write(lines)
            self._unread += lines
            if len(self._unread) > UNREAD_BYTES:
                self.catch_up()

    def catch_up(self) -> None:
        unread, self._unread, before = self._unread, bytearray(), len(self.text)
        for line in unread.split(b"\n") if self.usable else ():
            if line.startswith(b"data:"):
                self._read(_document(line))
        self.usable = self.usable and self._allowance.grow(len(self.text) - before)
        if not self.usable:
            self.text.clear()

    def begin_attempt(self, seam: Seam | None) -> None:
        self.earlier_tokens, self._seam = self.tokens, seam
        self.withheld.clear()

    def ending(self, with_usage: bool) -> bytes:
        """What is missing from an answer that has all its text."""
        documents: list[dict[str, Any]] = []
        if not self.finished:
            nothing: dict[str, Any] = {"delta": {}} if self._route == CHAT else {"text": ""}
            documents.append({"choices": [{"index": 0, **nothing, "finish_reason": "length"}]})
        if with_usage and not self._has_last_usage:
            documents.append({"choices": [], "usage": _usage(self.prompt_tokens or 0, self.tokens)})
        events = (b"data: %b\n\n" % orjson.dumps(self._identity | each) for each in documents)
        return b"".join(events) + b"data: [DONE]\n\n"

    def whole_usage(self, prompt_tokens: int | None, output_tokens: int | None) -> tuple[int, int]:
        """From that of the present attempt, whose prompt holds the start of the answer."""
        earlier = self.earlier_tokens or 0
        prompt_tokens = self.prompt_tokens or max(0, (prompt_tokens or 0) - earlier)
        return prompt_tokens, earlier + (output_tokens or 0)

    def _read(self, document: dict[str, Any] | None) -> None:
        choices = document and document.get("choices")
        if not document or not isinstance(choices, list):
            self.usable = False
            return
        self._identity = self._identity or {k: document[k] for k in _IDENTITY if k in document}
        for choice in map(mapping, choices):
            delta = mapping(choice.get("delta"))
            text = delta.get("content") or choice.get("text") or ""
            other = any(value for key, value in delta.items() if key not in ("role", "content"))
            if other or choice.get("index") or not isinstance(text, str):
                self.usable = False
            elif text:
                self.text += text.encode()
                self.tokens += 1
                self.tokens_stated = False
            self._has_role |= bool(delta.get("role"))
            self.finished |= bool(choice.get("finish_reason"))
        usage = mapping(document.get("usage"))
        self.prompt_tokens = positive(usage.get("prompt_tokens")) or self.prompt_tokens
        if stated := positive(usage.get("completion_tokens")):
            self.tokens, self.tokens_stated, self._has_last_usage = stated, True, self.finished

    def _withhold_error(self, lines: bytes) -> bytes:
        """Return what comes before the error. A dying engine often sends one before it closes."""
        start = 0 if self.withheld else self._error_start(lines)
        if len(self.withheld) < UNREAD_BYTES:
            self.withheld += lines[start:]
        return lines[:start]

    def _error_start(self, lines: bytes) -> int:
        summary, start, read = Summary(), 0, dialect_of(self._route).read_answer
        for line in lines.splitlines(keepends=True):
            if line.startswith(b"data:"):
                read(summary, line[5:].strip())
            if summary.error or line.split() == [b"event:", b"error"]:
                break
            start += len(line)
        return start

    def _splice(self, line: bytes) -> bytes:
        if not line.startswith(b"data:") or not (document := _document(line)):
            return line
        document |= self._identity
        choices = document.get("choices")
        for choice in choices if self._has_role and isinstance(choices, list) else ():
            mapping(mapping(choice).get("delta")).pop("role", None)  # Clients would join the two.
        if usage := mapping(document.get("usage")):
            own = positive(usage.get("prompt_tokens")), positive(usage.get("completion_tokens"))
            usage |= _usage(*self.whole_usage(*own))
            details = mapping(usage.get("prompt_tokens_details"))
            if cached := positive(details.get("cached_tokens")):
                details["cached_tokens"] = min(cached, usage["prompt_tokens"])
        return b"data: " + orjson.dumps(document)


def _usage(prompt_tokens: int, output_tokens: int) -> dict[str, int]:
    return {
        "prompt_tokens": prompt_tokens,
        "completion_tokens": output_tokens,
        "total_tokens": prompt_tokens + output_tokens,
    }


def _document(line: bytes | bytearray) -> dict[str, Any] | None:
    try:
        return mapping(orjson.loads(line[5:]))
    except orjson.JSONDecodeError:
        return None
