"""Whether one address hides several engines, so that its gauges describe only a part of it.

No single reading decides, since an engine may restart and its gauges may be late. A finding lapses
once the signs have long been absent, as when a fleet is scaled down to one engine.
"""

import shlex
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from gateway.backends.exposition import total, values
from gateway.backends.kinds import Generic

_LIST_THEM = "list each with --backend, or name a headless Service as dns+http://NAME:PORT"
_LOOKS = 60  # For which a sign is remembered.
_FEW = 0.7  # Of the requests that were sent. One of two engines shows half.


class Count(NamedTuple):
    """Requests on one rank, or on the whole of an engine without ranks."""

    shown: int  # By its gauges.
    least: int  # Sent long enough ago to be shown, and still open.
    most: int  # Open at any moment that the gauges may stem from.


class _Sign:
    """Holds once it was seen `times` within `looks`, and until it has long been absent."""

    def __init__(self, times: int, looks: int) -> None:
        self._times = times
        self._recent: deque[bool] = deque(maxlen=looks)
        self._left = 0

    def __bool__(self) -> bool:
        return self._left > 0

    def note(self, seen: bool, sure: bool = False) -> None:
        self._recent.append(seen)
        holds = seen and (sure or bool(self) or sum(self._recent) >= self._times)
        self._left = _LOOKS if holds else max(0, self._left - 1)

    def forget(self) -> None:
        self._recent.clear()


class Signs:
    def __init__(self) -> None:
        self.workers: list[str] | None = None  # Those that a router lists; "" for a partial one.
        self._other_process = _Sign(times=2, looks=20)
        self._too_few = _Sign(times=5, looks=6)
        self._misplaced = _Sign(times=4, looks=8)
        self._ranks_ignored = False
        self._last: tuple[list[float], int] | None = None

    @property
    def finding(self) -> str | None:
        if self.workers and len(self.workers) > 1:
            flags = " ".join(f"--backend {shlex.quote(each)}" for each in self.workers)
            advice = f"; for the full gain, pass {flags}" if all(self.workers) else ""
            return f"it is a router with {len(self.workers)} workers{advice}"
        if self._other_process:
            return f"its metrics come from several engines; for the full gain, {_LIST_THEM}"
        if self._too_few:
            return f"its metrics show only some of its requests; for the full gain, {_LIST_THEM}"
        if self._ranks_ignored:
            return (
                "its ranks do not follow X-data-parallel-rank; for the full gain, let that header "
                "reach vLLM 0.11.1 or SGLang 0.5.10 or later, or give each rank a URL"
            )
        return None

    def restarted(self) -> None:
        """It was down, which explains a new start time, and it may have been upgraded."""
        self._last, self._ranks_ignored = None, False
        self._other_process.forget()

    def compare(self, page: bytes, kind: Generic, at_once: bool = False) -> bool:
        """With the page before. Return whether more pages could tell more.

        `at_once` says that no restart fits between the two.
        """
        started = values(page, "process_start_time_seconds")
        counted = total(page, *kind.counter_metrics) or 0
        last = self._last
        if not (started or counted or (page and last and last[1])):
            return False
        self._last = started, counted
        if last:
            self._other_process.note(started != last[0] or counted < last[1], sure=at_once)
        return not self._other_process

    def count(self, counts: Sequence[Count]) -> None:
        """From a page that is not frozen."""
        shown, least = sum(each.shown for each in counts), sum(each.least for each in counts)
        if least > 1:
            self._too_few.note(shown < _FEW * least - 1)
        if least and len(counts) > 1:
            lacking = any(each.shown < each.least for each in counts)
            self._misplaced.note(lacking and any(each.shown > each.most for each in counts))
            if self._misplaced:
                self._ranks_ignored, self._misplaced = True, _Sign(times=4, looks=8)
