"""A model's interactive traffic: which classes have any, and how quiet it is now."""

import math

_LIVE_S = 60  # For so long after a job, its class is expected to send more.
_NOW_S, _USUAL_S = 10, 300
_MOST_QUIETNESS = 3


class Traffic:
    def __init__(self) -> None:
        self._seen_s: dict[int, float] = {}  # By priority.
        self._recent = self._usual = self._watched = self._counted_s = 0.0

    def note_arrival(self, priority: int, now_s: float) -> None:
        self._advance(now_s)
        self._seen_s[priority] = now_s
        self._recent += 1

    def classes(self, now_s: float) -> list[int]:
        return [each for each, seen_s in self._seen_s.items() if now_s - seen_s < _LIVE_S]

    def quietness(self, now_s: float) -> float:
        """The usual rate of arrivals over the present one."""
        self._advance(now_s)
        usual = self._usual / self._watched if self._watched else self._recent
        return min((usual + 1) / (self._recent + 1), _MOST_QUIETNESS)

    def _advance(self, now_s: float) -> None:
        elapsed_s, self._counted_s = now_s - self._counted_s, now_s
        if self._seen_s:
            kept = math.exp(-elapsed_s / _USUAL_S)
            self._recent *= math.exp(-elapsed_s / _NOW_S)
            self._usual = self._usual * kept + self._recent * (1 - kept)
            self._watched = self._watched * kept + 1 - kept
