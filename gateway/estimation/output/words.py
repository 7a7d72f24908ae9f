"""What the words of a prompt add to the log length: a linear model over hashed slots.

It is a Kalman filter with a diagonal covariance, so a new word moves fast and a known one slowly.
A weight is taken to drift in proportion to its size. A word that decides the length thus stays
quick to relearn, and takes the blame when its meaning changes, instead of the words around it.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gateway.estimation.output.features import SLOT_BITS

SLOTS = 1 << SLOT_BITS
MOST_VARIANCE = 30.0
_NOISE = 2.0  # Against a new slot's variance of 1.
_DRIFT, _DRIFT_BY_SIZE = 5e-5, 0.01


@dataclass(slots=True)
class WordModel:
    weights: NDArray[np.float32] = field(default_factory=lambda: np.zeros(SLOTS, np.float32))
    variances: NDArray[np.float32] = field(default_factory=lambda: np.ones(SLOTS, np.float32))

    def estimate(self, slots: NDArray[np.uint32]) -> float:
        if not slots.size:
            return 0.0
        return float(np.add.reduce(self.weights.take(slots))) * _share(slots.size)

    def learn(self, slots: NDArray[np.uint32], error: float) -> None:
        if not slots.size:
            return
        index = slots.astype(np.intp)
        share = _share(slots.size)
        variances = self.variances[index]
        gain = share / (_NOISE + float(np.add.reduce(variances)) * share * share)
        weights = self.weights[index] + variances * (gain * error)
        self.weights[index] = weights
        variances += weights * weights * _DRIFT_BY_SIZE - variances * variances * (gain * share)
        self.variances[index] = np.minimum(variances + _DRIFT, MOST_VARIANCE)


def _share(slots: int) -> float:
    """The value of each slot: a word says less in a long prompt."""
    return float(2.7 * (slots + 15) ** -0.6)
