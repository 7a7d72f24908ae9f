"""Holds the first events of a continued chat until they prove to go on from the text so far.

An engine may end the message or begin it again. One that trims the message writes its trailing
white space once more, which the client must not get twice.
"""

from typing import Any

import orjson

from gateway.dialects.fields import mapping

_LEAST_TELLING_CHARS, _MOST_TELLING_CHARS = 8, 32
_MAX_HELD_BYTES = 64 << 10


class Seam:
    def __init__(self, text: str, trimmed: str) -> None:
        """`text` is the answer so far. The engine was not given its end, `trimmed`."""
        self.joined: bool | None = None
        self._owed = trimmed
        start = text.lstrip()[: min(len(text) // 2, _MOST_TELLING_CHARS)]
        telling = len(start) >= _LEAST_TELLING_CHARS and start not in text.lstrip()[1:]
        self._start = start if telling else None
        self._new = ""
        self._held = bytearray()

    def feed(self, lines: bytes) -> bytes:
        """Return what the client may have."""
        if self.joined is None:
            self._held += b"\n".join(map(self._read, lines.split(b"\n")))
            if self.joined is None and len(self._held) > _MAX_HELD_BYTES:
                self.joined = False
            lines = bytes(self._held)
        return lines if self.joined else b""

    def _read(self, line: bytes) -> bytes:
        if self.joined is not None or not line.startswith(b"data:"):
            return line
        try:
            document = mapping(orjson.loads(line[5:]))
        except orjson.JSONDecodeError:  # The end marker.
            self._judge("stop")
            return line
        choices = document.get("choices")
        choice = mapping(choices[0] if isinstance(choices, list) and choices else None)
        self._take(mapping(choice.get("delta")))
        if self.joined is None:
            self._judge(choice.get("finish_reason"))
        return b"data: " + orjson.dumps(document)

    def _take(self, delta: Any) -> None:
        if isinstance(text := delta.get("content"), str):
            again = min(len(text), len(self._owed))
            if text[:again] != self._owed[:again]:
                self.joined = False
            delta["content"], self._owed = text[again:], self._owed[again:]
            self._new += text[again:]

    def _judge(self, finish_reason: Any) -> None:
        new, start = self._new.lstrip(), self._start
        if start and new.startswith(start):
            self.joined = False
        elif finish_reason:
            # A stop with no text cannot be told from a message that the engine has closed.
            self.joined = bool(self._new) or finish_reason == "length"
        elif self._new and not (start and start.startswith(new)):
            self.joined = True
