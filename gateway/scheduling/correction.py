"""Corrects a ledger, slowly and within bounds, from what its engine reports.

Reports may be stale, frozen or absent, and may show traffic that went around the gateway. So they
nudge the ledger and never replace it.
"""

from typing import NamedTuple

_RATE = 0.2
_MOST_OF_BUDGET = 0.5
_ROOMY = 0.7  # An engine that queues below this share of its cache is short of slots.
_SLOT_HEADROOM = 1.1
_PLATEAU_REPORTS = 3


class Report(NamedTuple):
    running: int
    waiting: int
    used_tokens: float | None
    capacity_tokens: float | None


class Correction:
    def __init__(self) -> None:
        self.tokens = 0.0  # What the engine holds beyond the ledger's count; may be negative.
        self.slots: int | None = None  # Kept from one overload to the next, until disproved.
        self._last: Report | None = None
        self._plateau = 0

    @property
    def max_sequences(self) -> int | None:
        """A few more than the slots, which keeps them full and lets the engine show more."""
        return self.slots and int(self.slots * _SLOT_HEADROOM) + 1

    def forget(self) -> None:
        """No report came, so the last ones say less and less."""
        self.tokens *= 1 - _RATE
        self.slots, self._plateau = None, 0

    def observe(self, report: Report, sequences: int, used_tokens: float, budget: int) -> None:
        last, self._last = self._last, report
        if report.used_tokens is None or not report.capacity_tokens:
            return
        inside = report.running + report.waiting
        error = report.used_tokens - used_tokens
        if error > 0:
            # With nobody else there and nobody waiting, the engine is coping.
            credible = inside > sequences or report.waiting > 0
        else:
            # An engine that has fewer requests than were sent is reporting the past.
            credible = not report.waiting and inside >= 0.9 * sequences and report != last
        self.tokens += _RATE * ((error if credible else 0.0) - self.tokens)
        self.tokens = max(-_MOST_OF_BUDGET * budget, min(self.tokens, _MOST_OF_BUDGET * budget))

        roomy = report.used_tokens < _ROOMY * report.capacity_tokens
        level = last is not None and report.running == last.running > 1
        self._plateau = self._plateau + 1 if roomy and level and report.waiting else 0
        if self._plateau >= _PLATEAU_REPORTS:
            self.slots = report.running
        elif self.slots and report.running > self.slots:
            self.slots = None
