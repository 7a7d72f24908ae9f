"""What the scheduler knows of an answer's length before it is made."""

import math
from dataclasses import dataclass
from statistics import NormalDist

_NORMAL = NormalDist()
_Z_90 = _NORMAL.inv_cdf(0.9)
_LEAST_SPREAD = 0.25  # An answer that outlives a narrow forecast has proved it too narrow.
_FARTHEST_Z = 4.0


@dataclass(frozen=True, slots=True)
class Forecast:
    """Output tokens of one sequence. `low` to `high` is the central 80%."""

    low: int
    median: int
    high: int
    mean: float
    mean_square: float  # Memory-time grows with the square of the length.

    @classmethod
    def exact(cls, tokens: int) -> "Forecast":
        return cls(tokens, tokens, tokens, tokens, tokens * tokens)

    def median_after(self, produced: int) -> int:
        """The median length of answers that outlive `produced` tokens, on a log-normal tail."""
        if produced < self.low:
            return self.median
        spread = max(math.log(self.high / self.median) / _Z_90, _LEAST_SPREAD)
        z = min(math.log(produced / self.median) / spread, _FARTHEST_Z)
        z_after = _NORMAL.inv_cdf((1 + _NORMAL.cdf(z)) / 2)
        return math.ceil(produced * math.exp(spread * (z_after - z)))
