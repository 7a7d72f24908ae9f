"""Predicts how long an engine's step takes, and learns that from the requests that it serves.

    step = base
           + prefill * (prompt tokens computed) + pair * (those tokens x the tokens before them)
           + sequence * (sequences decoding)    + context * (KV tokens that they read)

A busy engine seldom shows these terms apart. So an extended Kalman filter follows their logarithms:
every term stays positive, and a term that the data says nothing about stays at its prior.
"""

import math
from typing import NamedTuple

import numpy as np

from gateway.scheduling.job import Job


class Terms(NamedTuple):
    """The coefficients of the step time. The defaults are typical of dense models."""

    base_s: float = 0.02  # The fixed time of every step, whatever the batch.
    prefill_s: float = 7e-5  # For each prompt token computed.
    pair_s: float = 2e-9  # For each pair of tokens in a prefill's attention.
    sequence_s: float = 7e-5  # For each sequence in a decode step.
    context_s: float = 6e-8  # For each KV token that a decode step reads.
    # The time to restore evicted KV, divided by the time to recompute it. KV offload makes it
    # small.
    miss: float = 1.0


class Work(NamedTuple):
    """An amount of engine work. Its dot product with the coefficients in `Terms` gives seconds."""

    steps: float = 0.0
    prompt_tokens: float = 0.0
    pairs: float = 0.0
    output_tokens: float = 0.0
    context_tokens: float = 0.0
    # The time to recompute the tokens of earlier turns that the prefix cache had evicted.
    lost_s: float = 0.0


# The Kalman filter's uncertainty about an engine's overall speed. It scales all the step time's
# coefficients together, except the last one, which is a ratio and not a time.
_SPEED_COVARIANCE = np.pad(np.full((len(Terms()) - 1,) * 2, 2.0), (0, 1))
# The Kalman filter's prior: engines differ far more in overall speed than in the ratios between
# their step-time coefficients.
_PRIOR_COVARIANCE = np.eye(len(Terms())) + _SPEED_COVARIANCE
# Each sample moves the covariance this share back to the prior, so the filter never stops learning.
_DRIFT = 1e-4
# The variance of log(measured time) for an engine that has not changed.
_NOISE_VARIANCE = 0.05
# Errors are clipped at this many standard deviations, so that one stall cannot rewrite the model.
_MAX_DEVIATIONS = 2
# A sample is an outlier if log(measured time / predicted time) is further from 0 than this.
_OUTLIER_LOG_ERROR = 1
# This many outliers in a row, all on one side, mean that the engine's overall speed has changed.
_OUTLIERS_FOR_RESET = 3


class StepModel:
    """Predicts one engine's step time. If coefficients are passed as `terms`, they never change."""

    def __init__(self, terms: Terms | None = None) -> None:
        self.terms = terms or Terms()
        self.observations = 0
        self._covariance = None if terms else _PRIOR_COVARIANCE
        self._outliers = 0  # The current run of outliers: positive if slow, negative if fast.
        self._fitted_terms: Terms | None = None  # As of the last measurement that was no outlier.

    def compute_s(self, start: float, end: float) -> float:
        """The time to prefill a prompt from token `start` to token `end`."""
        return (end - start) * (self.terms.prefill_s + self.terms.pair_s * (start + end) / 2)

    def prefill_s(self, cached: int, history: int, prompt: int) -> float:
        """The time to prefill a prompt of `prompt` tokens, of which `cached` hit the prefix cache.

        The first `history` tokens were in an earlier turn, so KV offload may restore them cheaply.
        """
        known = max(cached, history)
        return self.terms.miss * self.compute_s(cached, known) + self.compute_s(known, prompt)

    def prefill_work(self, cached: int, history: int, prompt: int) -> Work:
        """Like `prefill_s`, but return the counts of work, from which the model can be fitted."""
        known = max(cached, history)
        pairs = (prompt**2 - known**2) / 2
        return Work(prompt_tokens=prompt - known, pairs=pairs, lost_s=self.compute_s(cached, known))

    def decode_s(self, output_tokens: float, context_tokens: float) -> float:
        """The time to decode `output_tokens` while reading `context_tokens` of KV.

        The fixed time of each step is not included.
        """
        return self.terms.sequence_s * output_tokens + self.terms.context_s * context_tokens

    def answer_s(self, job: Job, output: float, output_square: float) -> float:
        """The time that decoding a job's answer adds to the steps, on top of their fixed time.

        `output` is E[output length] for each sequence, and `output_square` is E[output length**2].
        """
        # A sequence's context grows by a token a step, which adds up to output**2 / 2 reads.
        reads = job.choices * job.prompt_tokens * output + job.sequences * output_square / 2
        return self.decode_s(job.sequences * output, reads)

    def forget_speed(self) -> None:
        """Let the next measurement rescale all of the model's coefficients by one common factor."""
        if self._covariance is not None:
            self._covariance = self._covariance + _SPEED_COVARIANCE

    def learn(self, work: Work, seconds: float, relative_error: float = 0.0) -> bool:
        """Learn that `work` took `seconds`. Return whether the overall speed was reset."""
        if self._covariance is None or seconds <= 0:
            return False
        terms = np.array(self.terms)
        parts_s = terms * np.maximum(work, 0)
        predicted_s = parts_s.sum()
        error = math.log(seconds / predicted_s)
        is_outlier = abs(error) > _OUTLIER_LOG_ERROR and error * self._outliers >= 0
        self._outliers = self._outliers + (1 if error > 0 else -1) if is_outlier else 0
        if abs(self._outliers) >= _OUTLIERS_FOR_RESET:
            self._covariance, self._outliers = _PRIOR_COVARIANCE, 0
            # The first outliers have distorted the ratios between the coefficients. So go back to
            # the last ones that fitted the engine, if any did, and scale them to this measurement.
            terms = np.array(self._fitted_terms or self.terms)
            scale = seconds / (terms @ np.maximum(work, 0))
            self.terms = Terms(*(terms * scale).tolist())._replace(miss=float(terms[-1]))
            return True
        # Each term's share of the predicted time is the gradient of log(time) by log(term).
        gradient = parts_s / predicted_s
        direction = self._covariance @ gradient
        variance = gradient @ direction + _NOISE_VARIANCE + relative_error**2
        max_error = _MAX_DEVIATIONS * math.sqrt(variance)
        error = max(-max_error, min(error, max_error))
        self.terms = Terms(*(terms * np.exp(direction * (error / variance))).tolist())
        covariance = self._covariance - direction[:, None] * (direction / variance)
        self._covariance = covariance + _DRIFT * (_PRIOR_COVARIANCE - covariance)
        self.observations += 1
        if not self._outliers:
            self._fitted_terms = self.terms
        return False
