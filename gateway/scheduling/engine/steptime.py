"""How long an engine's step takes, learned from the requests that it serves.

    step = base + prefill * prompt tokens computed + pair * (those tokens x the tokens before them)
                + sequence * sequences decoding + context * tokens that they read

A busy engine seldom shows these terms apart, so a Kalman filter follows their logarithms: every
term stays positive, and one that the data says nothing about stays at its prior.
"""

import math
from typing import NamedTuple

import numpy as np


class Terms(NamedTuple):
    """In seconds. The defaults are typical of dense models, whose ratios vary little."""

    base_s: float = 0.02
    prefill_s: float = 7e-5
    pair_s: float = 2e-9
    sequence_s: float = 7e-5
    context_s: float = 6e-8
    miss: float = 1.0  # What a lost context costs beside a new one. Offload makes it small.


class Work(NamedTuple):
    """How much there was of what each term prices."""

    steps: float = 0.0
    prompt_tokens: float = 0.0
    pairs: float = 0.0
    output_tokens: float = 0.0
    context_tokens: float = 0.0
    lost_s: float = 0.0  # For computing lost contexts as if they were new.


# Variances of logarithms. Engines differ far more in speed than in the ratios of their terms.
_SPEED = np.pad(np.full((len(Terms()) - 1,) * 2, 2.0), (0, 1))
_PRIOR = np.eye(len(Terms())) + _SPEED
_DRIFT = 1e-4  # The share of that uncertainty that comes back with each observation.
_NOISE = 0.05
_MOST_DEVIATIONS = 2  # A stall or a burst of foreign traffic must not rewrite the model.


class StepTime:
    def __init__(self, terms: Terms | None = None) -> None:
        """Given `terms` are known, and stay."""
        self.terms = terms or Terms()
        self.observations = self._surprises = 0
        self._covariance = None if terms else _PRIOR

    def prompt_work(self, cached: int, history: int, prompt: int) -> Work:
        """For a prompt of which `cached` tokens are there, and `history` were once."""
        known = max(cached, history)
        lost_s = self.compute_s(cached, known)
        return Work(0, prompt - known, (prompt**2 - known**2) / 2, 0, 0, lost_s)

    def compute_s(self, start: float, end: float) -> float:
        return (end - start) * (self.terms.prefill_s + self.terms.pair_s * (start + end) / 2)

    def prefill_s(self, cached: int, history: int, prompt: int) -> float:
        known = max(cached, history)
        return self.terms.miss * self.compute_s(cached, known) + self.compute_s(known, prompt)

    def decode_s(self, output_tokens: float, context_tokens: float) -> float:
        """What making so many tokens, and reading so many for them, adds to the steps' base."""
        return self.terms.sequence_s * output_tokens + self.terms.context_s * context_tokens

    def doubt_speed(self) -> None:
        """The next answer then sets it."""
        if self._covariance is not None:
            self._covariance = self._covariance + _SPEED

    def learn(self, work: Work, seconds: float, doubt: float = 0.0) -> bool:
        """`doubt` is the share by which this measurement may be off, beyond the usual.

        Return whether the engine's speed has changed.
        """
        if self._covariance is None or seconds <= 0:
            return False
        terms = np.array(self.terms)
        parts = terms * np.maximum(work, 0)
        expected_s = parts.sum()
        shares = parts / expected_s
        pull = self._covariance @ shares
        variance = shares @ pull + _NOISE + doubt**2
        most = _MOST_DEVIATIONS * math.sqrt(variance)
        error = math.log(seconds / expected_s)
        is_further = abs(error) > 1 and error * self._surprises >= 0
        self._surprises = self._surprises + (1 if error > 0 else -1) if is_further else 0
        if abs(self._surprises) > _MOST_DEVIATIONS:  # The whole engine's speed has changed.
            self._covariance, self._surprises = _PRIOR, 0
            self.terms = Terms(*(terms * math.exp(error)).tolist())._replace(miss=self.terms.miss)
            return True
        error = max(-most, min(error, most))
        self.terms = Terms(*(terms * np.exp(pull * (error / variance))).tolist())
        covariance = self._covariance - pull[:, None] * (pull / variance)
        self._covariance = covariance + _DRIFT * (_PRIOR - covariance)
        self.observations += 1
        return False
