"""The fit test: the most KV tokens that a set of requests will ever hold at once.

A request's use is a line over the engine's steps, `base + slope * step`, up to its `end` step.
Use only rises between ends, so the peak falls on one of them.
"""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np


class Reservation(NamedTuple):
    base: float
    slope: float  # Tokens a step: one for each sequence, or 0 where output is taken up front.
    end: float

    @classmethod
    def at(cls, step: float, held: float, slope: float, steps_left: float) -> "Reservation":
        return cls(held - slope * step, slope, step + steps_left)

    def use(self, step: float) -> float:
        return self.base + self.slope * step


def peak_tokens(lines: Sequence[Reservation], step: float) -> float:
    """A line that is past its end still takes the next step."""
    rows = np.fromiter(chain.from_iterable(lines), float, 3 * len(lines)).reshape(-1, 3)
    base, slope, end = rows[(-rows[:, 2]).argsort()].T
    return float((base.cumsum() + slope.cumsum() * np.maximum(end, step + 1)).max())
