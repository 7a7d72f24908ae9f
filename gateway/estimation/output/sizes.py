"""The typical log length of an answer, by application and prompt length.

Nested cells each keep a mean. An estimate starts at the prior and moves towards the mean of each
cell in turn, as far as that cell's evidence warrants. Means hardly depend on the order of the
answers, which matters: in a burst they arrive shortest first, and a gradient would overshoot.
"""

import math
from dataclasses import dataclass, field

from gateway.estimation.output.features import Features
from gateway.estimation.output.recent import remember

MOST_CELLS = 8192
_PRIOR_MEAN, _PRIOR_VARIANCE, _PRIOR_ANSWERS = math.log(100), 1.2, 4
_MEMORY = 128  # A cell's weight stops growing here, so a busy cell follows drift.
_FADE = 1000  # A quiet cell loses weight over this many answers of its application.

# A level: bands per octave of prompt length, the variance of its means around those of the level
# above, and its greatest pull. Wide cells pull only halfway, so that what short prompts did says
# little about long ones. The first level has one cell, which also counts the answers.
_Level = tuple[float, float, float]
_ALL_TRAFFIC: tuple[_Level, ...] = ((0, 1, 0), (1 / 3, 0.3, 0.5), (1, 0.05, 1))
_ONE_APPLICATION: tuple[_Level, ...] = (
    (0, 0.5, 0.5),
    (1 / 3, 0.3, 0.5),
    (1, 0.1, 1),
    (4, 0.04, 1),
    (16, 0.02, 1),
    (64, 0.01, 1),
)

Cell = tuple[float, float, float, int]  # Weight, mean, variance, and the count at the last update.
_EMPTY: Cell = (0.0, 0.0, 0.0, 0)


@dataclass(slots=True)
class SizeModel:
    cells: dict[int, Cell] = field(default_factory=dict)

    def estimate(self, features: Features) -> float:
        estimate, noise = _PRIOR_MEAN, _PRIOR_VARIANCE
        for owner, levels in _chains(features):
            now = self.cells.get(owner, _EMPTY)[3]
            for depth, (bands, spread, pull) in enumerate(levels):
                cell = self.cells.get(owner | depth << 33 | int(features.octaves * bands) << 36)
                if cell is None:
                    break
                weight, mean, variance, updated = cell
                if updated < now:
                    weight *= math.exp((updated - now) / _FADE)
                if weight > 1:
                    noise += (variance - noise) * (weight - 1) / (weight - 1 + _PRIOR_ANSWERS)
                estimate += (mean - estimate) * pull * weight / (weight + 1 + noise / spread)
        return estimate

    def learn(self, features: Features, target: float) -> None:
        for owner, levels in _chains(features):
            now = self.cells.get(owner, _EMPTY)[3] + 1
            for depth, (bands, _, _) in enumerate(levels):
                key = owner | depth << 33 | int(features.octaves * bands) << 36
                weight, mean, variance, updated = self.cells.get(key, _EMPTY)
                if updated < now:
                    weight *= math.exp((updated - now) / _FADE)
                weight = weight + 1 if weight < _MEMORY else weight
                error = target - mean
                mean += error / weight
                variance += (error * (target - mean) - variance) / weight
                remember(self.cells, key, (weight, mean, variance, now), MOST_CELLS)

    def forget(self, application: int) -> None:
        """Age every cell of an application, by moving its count on."""
        if cell := self.cells.get(application):
            self.cells[application] = (0.0, 0.0, 0.0, cell[3] + 10 * _FADE)


def _chains(features: Features) -> tuple[tuple[int, tuple[_Level, ...]], ...]:
    return (1 << 32, _ALL_TRAFFIC), (features.application, _ONE_APPLICATION)
