"""Checks the belief about an engine's prefix cache against the hits that the engine counts.

An engine may remember less than its size suggests (a hybrid model, other clients' traffic) or more
(offload). `scale` is the multiple of its memory that explains its hit rate.
"""

import math

import numpy as np

from gateway.scheduling.engine.memory import Report

_TOLERANCE = 0.1  # Of the prompt tokens. Counts are estimates, and engines count at other moments.
_MOST_SCALE = 16


class HitRate:
    def __init__(self) -> None:
        self.scale = 1.0
        self._last: np.typing.NDArray[np.float64] | None = None
        self._recent = np.zeros(4)

    def observe(self, report: Report, prompt_tokens: int, cached_tokens: int, size: float) -> None:
        """The tokens are totals over all that was sent to the engine, whose cache has `size`."""
        if report.prefix_queries is None or report.prefix_hits is None:
            return
        found = report.prefix_hits + (report.offload_hits or 0)
        totals = np.array([report.prefix_queries, found, prompt_tokens, cached_tokens], float)
        added, self._last = totals - (totals if self._last is None else self._last), totals
        if added.min() < 0:  # The engine has restarted.
            self.scale = 1.0
            return
        turnover = min(1.0, added[0] / size)
        self._recent = self._recent * math.exp(-turnover / 2) + added
        queries, hits, sent, expected = self._recent.tolist()
        # Counters that others add to say nothing about these requests.
        if sent < size or abs(queries / sent - 1) > 2 * _TOLERANCE:
            return
        if abs(error := hits / queries - expected / sent) > _TOLERANCE:
            self.scale *= math.exp(error * turnover)
            self.scale = max(1 / _MOST_SCALE, min(self.scale, _MOST_SCALE))
        elif self.scale < 1 and error > -_TOLERANCE / 2:
            # Sessions that are held back for a small cache would never show that it has grown.
            self.scale = min(1.0, self.scale * math.exp(2 * _TOLERANCE * turnover))
