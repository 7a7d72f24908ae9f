"""The typical log length of an answer, by application and prompt length.

Nested cells each keep a mean. An estimate starts at the prior and moves towards the mean of each
cell in turn, as far as that cell's evidence warrants. Means hardly depend on the order of the
answers, which matters: in a burst they arrive shortest first, and a gradient would overshoot.
"""

import math
from dataclasses import dataclass, field

from gateway.estimation.output.features import Features
from gateway.estimation.output.recent import drop_oldest

MOST_CELLS = 8192
_PRIOR_MEAN, _PRIOR_VARIANCE, _PRIOR_WEIGHT = math.log(100), 1.2, 3.0
_MEMORY = 128.0  # A cell's weight stops growing here, so a busy cell follows drift.
_FADE = 0.999  # What a quiet cell keeps of its weight, for each answer of its application.

# A level: its part of a cell's key, bands per octave of prompt length, the variance of its means
# around those of the level above, and its greatest pull. Wide cells pull only halfway, so that what
# short prompts did says little about long ones. The first level's one cell also counts the answers.
_Level = tuple[int, float, float, float]
_ALL_TRAFFIC: tuple[_Level, ...] = (
    (0x0000, 0.0, 1.0, 0.0),
    (0x1000, 1 / 3, 0.3, 0.5),
    (0x2000, 1.0, 0.05, 1.0),
)
_ONE_APPLICATION: tuple[_Level, ...] = (
    (0x0000, 0.0, 0.5, 0.5),
    (0x1000, 1 / 3, 0.3, 0.5),
    (0x2000, 1.0, 0.1, 1.0),
    (0x3000, 4.0, 0.04, 1.0),
    (0x4000, 16.0, 0.02, 1.0),
    (0x5000, 64.0, 0.01, 1.0),
)

Cell = tuple[float, float, float, int]  # Weight, mean, variance, and the count at the last update.
_EMPTY: Cell = (0.0, 0.0, 0.0, 0)


@dataclass(slots=True)
class SizeModel:
    cells: dict[int, Cell] = field(default_factory=dict)

    def estimate(self, features: Features) -> float:
        estimate, noise = _PRIOR_MEAN, _PRIOR_VARIANCE
        find, octaves = self.cells.get, features.octaves
        for owner, levels in _chains(features):
            now = find(owner, _EMPTY)[3]
            for tag, bands, spread, pull in levels:
                cell = find(owner + tag + int(octaves * bands))
                if cell is None:
                    break
                weight, mean, variance, updated = cell
                if updated < now:
                    weight *= _FADE ** (now - updated)
                if weight > 1.0:
                    noise += (variance - noise) * (weight - 1.0) / (weight + _PRIOR_WEIGHT)
                estimate += (mean - estimate) * pull * weight / (weight + 1.0 + noise / spread)
        return estimate

    def learn(self, features: Features, target: float) -> None:
        cells, octaves = self.cells, features.octaves
        for owner, levels in _chains(features):
            now = cells.get(owner, _EMPTY)[3]
            for tag, bands, _, _ in levels:
                key = owner + tag + int(octaves * bands)
                weight, mean, variance, updated = cells.pop(key, _EMPTY)
                if updated < now:
                    weight *= _FADE ** (now - updated)
                if weight < _MEMORY:
                    weight += 1.0
                error = target - mean
                mean += error / weight
                variance += (error * (target - mean) - variance) / weight
                cells[key] = (weight, mean, variance, now + 1)
        drop_oldest(cells, MOST_CELLS)

    def forget(self, features: Features) -> None:
        """Let every cell of the request's application fade, by moving its count far on."""
        owner, _ = _chains(features)[-1]
        if cell := self.cells.get(owner):
            self.cells[owner] = (0.0, 0.0, 0.0, cell[3] + 10_000)


def _chains(features: Features) -> tuple[tuple[int, tuple[_Level, ...]], ...]:
    return (0, _ALL_TRAFFIC), ((features.application + 1) << 16, _ONE_APPLICATION)
