"""How wrong the estimates are for one kind of request, and how far its signals can be trusted.

An error is an answer's log length less its estimate. `scale` follows the size of errors. The
deciles, in units of that size, move out after a miss and in after a hit, which holds the coverage
at 80% whatever the shape of the errors and however they drift.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

from gateway.estimation.output.features import MOST_TOKENS
from gateway.scheduling.job import Forecast

NEWCOMER_ANSWERS = 8  # Until then a population is judged by how other new ones fared.

_NORMAL = NormalDist()
_SIGMA_PER_SCALE = math.sqrt(math.pi / 2)
_PRIOR_DECILE = _NORMAL.inv_cdf(0.9) * _SIGMA_PER_SCALE
_LEAST_SCALE = 0.005
_SCALE_MEMORY, _SLOW_MEMORY = 32, 256
# The median moves slowly, or a burst's answers, which arrive shortest first, would carry it off.
_DECILE_STEP, _MEDIAN_STEP = 0.1, 0.003
_NEAREST_DECILE, FARTHEST_DECILE = 0.2, 8.0
# What the log-normal is worth against observed moments, whose noise would upset the order.
_PRIOR_ANSWERS = 200
_SURPRISE, _ALARM = 2.5, 60.0  # About two dozen errors in a row, each several times the usual.
_WIDEST_SIGMA = 1.1  # Real lengths have a lighter tail than a wide log-normal.
_WORDS_TRIAL, _IDLE_SHARE = 200, 0.005  # A trend's weight after 390 answers; of the variance.
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class Trend(NamedTuple):
    """A running straight-line fit of what was left to explain against a signal."""

    weight: float = 0.0
    signal: float = 0.0
    target: float = 0.0
    signal_squares: float = 0.0
    products: float = 0.0

    def slope(self, prior: float, prior_weight: float) -> float:
        slope = (self.products + prior * prior_weight) / (self.signal_squares + prior_weight)
        return min(max(slope, 0.0), 1.0)

    def plus(self, signal: float, target: float) -> "Trend":
        keep = 1 - 1 / _SLOW_MEMORY
        weight = self.weight * keep + 1
        step = signal - self.signal
        mean_signal = self.signal + step / weight
        mean_target = self.target + (target - self.target) / weight
        return Trend(
            weight,
            mean_signal,
            mean_target,
            self.signal_squares * keep + step * (signal - mean_signal),
            self.products * keep + step * (target - mean_target),
        )


_NO_TREND = Trend()


@dataclass(slots=True)
class Population:
    """Fields are replaced, never changed in place, so a shallow copy is a snapshot."""

    scale: float  # The mean absolute error.
    answers: int = 0
    usual_scale: float = 1.0  # The same over a longer time.
    surprise: float = 0.0  # A cumulative sum of errors beyond the usual.
    recent_error: float = 0.0  # Signed, over the last few answers, before any hint.
    deciles: tuple[float, float, float] = (-_PRIOR_DECILE, 0.0, _PRIOR_DECILE)
    # Means of the length, its estimate, and their squares. A ratio of sums keeps totals honest,
    # where a mean of ratios would be ruled by a few estimates that were far too low.
    moments: tuple[float, float, float, float] = (1.0, 1.0, 1.0, 1.0)
    words: Trend = _NO_TREND
    guide: Trend = _NO_TREND

    def forecast(self, estimate: float, limit: int | None, *, pooled: bool) -> Forecast:
        """`pooled` says that the errors are other populations', so their moments do not apply."""
        cap = MOST_TOKENS if limit is None else min(max(limit, 1), MOST_TOKENS)
        low, median, high = [
            min(round(math.exp(estimate + self.scale * decile)), cap) or 1
            for decile in self.deciles
        ]
        variance = min(self.scale * _SIGMA_PER_SCALE, _WIDEST_SIGMA) ** 2
        first, second = variance / 2, 2 * variance  # Logs of the moments, over the estimate's.
        if not pooled:
            length, estimated, square, estimated_square = self.moments
            trust = self.answers / (self.answers + _PRIOR_ANSWERS)
            first += trust * (math.log(length / estimated) - first)
            second += trust * (math.log(square / estimated_square) - second)
        variance = max(second - 2 * first, 1e-6)
        mean, mean_square = _capped_moments(estimate + first - variance / 2, variance, cap)
        return Forecast(low, median, high, mean, mean_square)

    def beyond(self, estimate: float, bound: float) -> float:
        """A log length for an answer that was cut at `bound`, drawn from the tail past it."""
        sigma = min(max(self.scale * _SIGMA_PER_SCALE, 0.1), _WIDEST_SIGMA)
        tail = _NORMAL.cdf(min((estimate - bound) / sigma, 5.0))
        # These draws fill the tail evenly, so unlike random ones they cannot walk the mean away.
        draw = 0.005 + 0.99 * ((self.answers * _GOLDEN_RATIO + 0.5) % 1)
        if tail < 1e-9:
            return bound + sigma * draw
        return estimate - sigma * _NORMAL.inv_cdf(tail * draw)

    def learn(self, estimate: float, target: float) -> None:
        self.answers += 1
        error = target - estimate
        self._move_deciles(error / self.scale)
        size = max(abs(error), _LEAST_SCALE)
        excess = min(size / self.usual_scale - _SURPRISE, _SURPRISE)
        self.surprise = max(self.surprise + excess, 0.0)
        self.scale += (size - self.scale) / min(self.answers + 2, _SCALE_MEMORY)
        self.usual_scale += (size - self.usual_scale) / min(self.answers + 2, _SLOW_MEMORY)
        length, estimated = math.exp(target), math.exp(estimate)
        # The first estimates were blind, and their squares could outweigh hundreds of good ones.
        rate = 1 / min(max(self.answers - NEWCOMER_ANSWERS, 1), _SLOW_MEMORY)
        a, b, c, d = self.moments
        self.moments = (
            a + rate * (length - a),
            b + rate * (estimated - b),
            c + rate * (length * length - c),
            d + rate * (estimated * estimated - d),
        )

    @property
    def settled(self) -> bool:
        """Whether its averages have long been full, and recent errors are as large as usual."""
        return self.answers >= 4 * _SLOW_MEMORY and self.surprise <= _SURPRISE

    @property
    def words_are_idle(self) -> bool:
        """Whether the words have long explained nothing of errors that are as large as usual."""
        words = self.words
        if words.weight < _WORDS_TRIAL or self.surprise > _SURPRISE:
            return False
        explained = words.slope(0.0, 1e-9) ** 2 * words.signal_squares / words.weight
        return explained < _IDLE_SHARE * (self.usual_scale * _SIGMA_PER_SCALE) ** 2

    @property
    def outdated(self) -> bool:
        """Whether the answers have changed so much that starting again is quicker than drifting."""
        return self.surprise > _ALARM

    def _move_deciles(self, error: float) -> None:
        low, median, high = self.deciles
        low += _DECILE_STEP * (0.1 - (error < low))
        median += _MEDIAN_STEP * (0.5 - (error < median))
        high += _DECILE_STEP * (0.9 - (error < high))
        low = min(max(low, -FARTHEST_DECILE), -_NEAREST_DECILE)
        high = min(max(high, _NEAREST_DECILE), FARTHEST_DECILE)
        self.deciles = (low, min(max(median, low), high), high)


def _capped_moments(centre: float, variance: float, cap: int) -> tuple[float, float]:
    """E[x] and E[x^2] for x = min(a log-normal, cap)."""
    step = math.sqrt(variance / 2)
    z = (centre - math.log(cap)) / (2 * step)
    at_cap = math.erfc(-z) * cap
    mean = (math.exp(centre + variance / 2) * math.erfc(z + step) + at_cap) / 2
    square = (math.exp(2 * (centre + variance)) * math.erfc(z + 2 * step) + at_cap * cap) / 2
    mean = min(max(mean, 1.0), cap)
    return mean, min(max(square, mean * mean), mean * cap)
