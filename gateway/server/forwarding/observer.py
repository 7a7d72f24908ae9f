"""Watches an answer go by, in any of the dialects, and never changes it.

A stream's events are counted without parsing. Only the first and last few are read, for the first
token, the usage and the ending.
"""

from collections import deque

from gateway.dialects.dialect import Dialect
from gateway.dialects.summary import Summary

_TAIL_EVENTS = 8
_MAX_HEAD_EVENTS = 16
_MAX_LINE_BYTES = 16 << 20


class StreamObserver:
    def __init__(self, dialect: Dialect, sequences: int = 1, tokens_per_event: float = 1.0) -> None:
        self.tokens = 0  # So far, as well as the events tell.
        self._events = 0  # Since the first token.
        self._tokens_per_event = tokens_per_event
        self.partial = bytearray()
        self._read = dialect.read_answer
        self._sequences = sequences
        self._head = Summary()
        self._head_events = 0
        self._tail: deque[bytes] = deque(maxlen=_TAIL_EVENTS)

    def feed(self, data: bytes) -> bytes:
        """Return the whole lines so far. A cut line waits, so an error can follow cleanly."""
        if self.partial or data[-1] != 10:
            data = self._whole_lines(data)
        if events := data.count(b"\ndata:") + data.startswith(b"data:"):
            if self._events:
                self._events += events
                self._tail.append(data)
            else:
                self._find_first_token(data)
            self.tokens = int(self._events * self._tokens_per_event)
        return data

    def summary(self) -> Summary:
        summary = head = self._head
        if self._events:
            summary = Summary(prompt_tokens=head.prompt_tokens, cached_tokens=head.cached_tokens)
            summary.id, summary.model = head.id, head.model
        last = _payloads(b"".join(self._tail))[-min(self._events, _TAIL_EVENTS) :]
        summary.events = self._events - sum(not self._read(summary, payload) for payload in last)
        if not summary.tokens_stated:
            summary.output_tokens = round(summary.events * self._tokens_per_event)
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
            if self._read(self._head, payload) or self._head_events > _MAX_HEAD_EVENTS:
                self._events = len(payloads) - index
                self._tail.append(data)
                return


def _payloads(lines: bytes) -> list[bytes]:
    return [line[5:].strip() for line in lines.split(b"\n") if line.startswith(b"data:")]
