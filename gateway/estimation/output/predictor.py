"""One model's predictor. It has no I/O, clock or randomness, and its memory is bounded.

The estimate of the log length is a sum: what application and prompt length suggest, what the
words add, and a correction towards the client's hint or `max_tokens`. The last two count only as
far as they have proved right in the request's population, whose errors also give the interval.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from gateway.estimation.output.features import MOST_TOKENS, Features, log_tokens
from gateway.estimation.output.population import NEWCOMER_ANSWERS, Population
from gateway.estimation.output.recent import drop_oldest
from gateway.estimation.output.sizes import SizeModel
from gateway.estimation.output.words import WordModel
from gateway.scheduling.job import Forecast

MOST_POPULATIONS = 512
_LOG_MOST_TOKENS = log_tokens(MOST_TOKENS)
_COLD_SCALE, _COLD_HINTED_SCALE = 0.9, 0.3
_TREND_MEMORY = 8
_WORDS_EVERY = 8
_LOOSE_LIMIT = 2.0  # A `max_tokens` this far above the estimate, in logs, says no more.
# The slope expected of each signal, and the sum of squares that this belief is worth.
_WORDS_PRIOR, _HINT_PRIOR, _LIMIT_PRIOR = (0.3, 1.0), (1.0, 0.5), (0.0, 5.0)


class _Estimate(NamedTuple):
    population: Population
    pooled: bool
    by_size: float
    by_words: float
    unguided: float
    guide: float | None  # How far the hint or limit lies above `unguided`.
    total: float


@dataclass(slots=True, eq=False, repr=False)
class Predictor:
    sizes: SizeModel = field(default_factory=SizeModel)
    words: WordModel = field(default_factory=WordModel)
    populations: dict[int, Population] = field(default_factory=dict)
    answers: int = 0
    _asked: int = 0

    def copy(self) -> "Predictor":
        return Predictor(
            SizeModel(self.sizes.cells.copy()),
            WordModel(self.words.weights.copy(), self.words.variances.copy()),
            {key: replace(population) for key, population in self.populations.items()},
            self.answers,
        )

    def wants_words(self, features: Features) -> bool:
        """Words take half the CPU. Where they are idle, a few are read in case that changes."""
        population = self.populations.get(_population_keys(features)[0])
        if not population or not population.words_are_idle:
            return True
        self._asked += 1
        return self._asked % _WORDS_EVERY == 0

    def has_settled(self, features: Features) -> bool:
        """Whether one more answer to such a request would teach it little."""
        population = self.populations.get(_population_keys(features)[0])
        return population is not None and population.settled

    def predict(self, features: Features, limit: int | None = None) -> Forecast:
        """The answer's length in tokens, if it is cut at `limit`."""
        estimate = self._estimate(features)
        return estimate.population.forecast(estimate.total, limit, pooled=estimate.pooled)

    def learn(self, features: Features, output_tokens: int, truncated: bool = False) -> None:
        """Take in a finished answer. One that `max_tokens` truncated is a lower bound."""
        population, pooled, by_size, by_words, unguided, guide, total = self._estimate(features)
        target = log_tokens(output_tokens)
        if truncated:
            target = min(population.beyond(total, target), _LOG_MOST_TOKENS)
        self.answers += 1
        self.sizes.learn(features, target - (unguided - by_size))
        # A burst's answers arrive shortest first. Words must not get the credit for that trend.
        unexplained = target - by_size - population.recent_error
        reach = max(3 * population.scale, 1.0)  # One freak answer must not move every word.
        self.words.learn(features.slots, min(max(unexplained - by_words, -reach), reach))
        own, newcomers = _population_keys(features)
        for key in (own, newcomers) if pooled else (own,):
            known = key in self.populations
            population = self.populations.pop(key) if known else _cold_population(features)
            population.learn(total, target)
            population.recent_error += (target - unguided - population.recent_error) / _TREND_MEMORY
            if by_words:
                population.words = population.words.plus(by_words, unexplained)
            if guide is not None:
                population.guide = population.guide.plus(guide, target - unguided)
            if population.outdated:
                self.sizes.forget(features)
            else:
                self.populations[key] = population
        drop_oldest(self.populations, MOST_POPULATIONS)

    def _estimate(self, features: Features) -> _Estimate:
        own, newcomers = _population_keys(features)
        population = self.populations.get(own)
        pooled = population is None or population.answers < NEWCOMER_ANSWERS
        if population is None or pooled:
            population = self.populations.get(newcomers) or _cold_population(features)
        by_size = self.sizes.estimate(features)
        by_words = self.words.estimate(features.slots)
        total = unguided = by_size + by_words * population.words.slope(*_WORDS_PRIOR)
        guide, trend = None, population.guide
        if features.log_hint is not None:
            guide = features.log_hint - unguided
            slope = trend.slope(*_HINT_PRIOR)
            bias = (trend.target - slope * trend.signal) * trend.weight / (trend.weight + 2)
            total += slope * guide + bias
        elif features.log_max_tokens is not None:
            guide = min(features.log_max_tokens - unguided, _LOOSE_LIMIT)
            total += trend.slope(*_LIMIT_PRIOR) * (guide - trend.signal)
        total = min(max(total, 0.0), _LOG_MOST_TOKENS)
        return _Estimate(population, pooled, by_size, by_words, unguided, guide, total)


def _population_keys(features: Features) -> tuple[int, int]:
    """The key of a request's own population, and that of the newcomers with the same guide."""
    guide = 2 if features.log_hint is not None else int(features.log_max_tokens is not None)
    size_class = 1 + int(features.octaves / 3)
    return (features.application << 4 | size_class) << 2 | guide, guide


def _cold_population(features: Features) -> Population:
    return Population(_COLD_SCALE if features.log_hint is None else _COLD_HINTED_SCALE)
