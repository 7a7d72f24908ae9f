"""Replays a log through a predictor, each row predicted from the rows before it."""

import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gateway.dialects.prompt import Prompt
from gateway.estimation.output.features import Features
from gateway.estimation.output.predictor import Predictor
from gateway.estimation.output.prompt_features import prompt_features
from gateway.scheduling.job import Forecast


@dataclass(frozen=True, slots=True)
class Answer:
    prompt: Prompt
    prompt_tokens: int
    output_tokens: int
    truncated: bool


@dataclass(frozen=True, slots=True)
class Trial:
    forecast: Forecast
    output_tokens: int
    predict_s: float  # CPU time, with the features.
    learn_s: float


@dataclass(frozen=True, slots=True)
class Score:
    scored: int
    tau: float | None  # None where all lengths, or all predictions, are equal.
    coverage: float
    width: float  # The mean of ln(high / low).
    predict_us: float
    learn_us: float


def features_of(answer: Answer, predictor: Predictor | None = None) -> Features:
    prompt = answer.prompt
    return prompt_features(prompt, answer.prompt_tokens, prompt.max_tokens, None, predictor)


def replay(answers: Iterable[Answer]) -> list[Trial]:
    predictor, trials = Predictor(), []
    for answer in answers:
        start_s = time.thread_time()
        features = features_of(answer, predictor)
        forecast = predictor.predict(features, answer.prompt.max_tokens)
        predicted_s = time.thread_time()
        predictor.learn(features, answer.output_tokens, answer.truncated)
        learn_s = time.thread_time() - predicted_s
        trials.append(Trial(forecast, answer.output_tokens, predicted_s - start_s, learn_s))
    return trials


def score(trials: Sequence[Trial]) -> Score:
    actual = np.array([trial.output_tokens for trial in trials])
    low, median, high = np.array(
        [(trial.forecast.low, trial.forecast.median, trial.forecast.high) for trial in trials]
    ).T
    return Score(
        scored=len(trials),
        tau=kendall_tau(median, actual),
        coverage=float(np.mean((low <= actual) & (actual <= high))),
        width=float(np.mean(np.log(high / low))),
        predict_us=1e6 * sum(trial.predict_s for trial in trials) / len(trials),
        learn_us=1e6 * sum(trial.learn_s for trial in trials) / len(trials),
    )


def kendall_tau(first: ArrayLike, second: ArrayLike) -> float | None:
    """Tau-b, which allows for ties. Quick when, as with token counts, few values are distinct."""
    _, first_ranks, first_ties = np.unique(first, return_inverse=True, return_counts=True)
    _, second_ranks, second_ties = np.unique(second, return_inverse=True, return_counts=True)
    groups = np.split(second_ranks[np.argsort(first_ranks)], np.cumsum(first_ties)[:-1])
    earlier = np.zeros(second_ties.size, np.int64)  # Rows of lower first rank, by second rank.
    balance = 0
    for group in groups:
        up_to = np.cumsum(earlier)
        below, above = up_to[group] - earlier[group], up_to[-1] - up_to[group]
        balance += int(np.sum(below - above))
        np.add.at(earlier, group, 1)
    untied = math.prod(
        (first_ranks.size**2 - int(np.sum(ties**2))) // 2 for ties in (first_ties, second_ties)
    )
    return balance / math.sqrt(untied) if untied else None
