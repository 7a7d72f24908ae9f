"""Prices a job in engine time: the seconds of one whole engine that it uses up.

That is the time that its prefill and decoding add to the steps, plus its share of their base time.
Its share is the part of the KV cache or of the sequence slots that it takes, whichever is larger.
"""

from collections.abc import Sequence
from statistics import fmean

from gateway.scheduling.engine.state import EngineState
from gateway.scheduling.engine.step_model import StepModel, Terms
from gateway.scheduling.job import Job

# A placeholder for both the KV capacity and the limit on sequences, used until an engine is up, so
# that waiting jobs can still be sorted.
_ASSUMED_SIZE = 100_000.0


class CostModel:
    """Estimates a job's engine time on the average engine of a pool, before it has an engine.

    With `as_printed`, the cost is as in arXiv 2508.06133: the job's share of the KV cache, times
    its steps.
    """

    def __init__(self, as_printed: bool) -> None:
        self.step_model = StepModel(Terms())
        self.engines = 1
        self.step_s = Terms().base_s
        self.kv_tokens = self._slots = _ASSUMED_SIZE
        self._as_printed = as_printed

    def update(self, engines: Sequence[EngineState]) -> None:
        """Average the speed and size of the open engines. If none is open, keep the old values."""
        if engines := [engine for engine in engines if engine.open]:
            self.engines = len(engines)
            self.step_s = fmean([engine.meter.step_s for engine in engines])
            self.kv_tokens = fmean([engine.calibration.cache_tokens for engine in engines])
            self._slots = fmean([engine.calibration.known_slots for engine in engines])
            by_term = zip(*(engine.step_model.terms for engine in engines), strict=True)
            self.step_model.terms = Terms(*map(fmean, by_term))

    def expected_s(self, job: Job) -> float:
        """The job's cost by its forecast."""
        return self._cost_s(job, job.forecast.mean, job.forecast.mean_square)

    def actual_s(self, job: Job, output: float) -> float:
        """The job's cost, now that each sequence is known to have made `output` tokens."""
        return self._cost_s(job, output, output**2)

    def latency_s(self, job: Job, output: float) -> float:
        """The time from the job's start to its last token, at the engines' present speed."""
        return self._cost_s(job, 0, 0) + output * self.step_s

    def _cost_s(self, job: Job, output: float, output_square: float) -> float:
        state, model = job.state, self.step_model
        # An answer grows by one token a step, so its KV use sums to output**2 / 2 token-steps.
        growth = job.sequences * output_square / 2
        kv_steps = ((job.prompt_tokens - state.shared_tokens) * output + growth) / self.kv_tokens
        if self._as_printed:
            return kv_steps
        prefill_s = model.prefill_s(state.cached_tokens, state.history_tokens, job.prompt_tokens)
        base_s = model.terms.base_s * max(kv_steps, job.sequences * output / self._slots)
        return prefill_s + model.answer_s(job, output, output_square) + base_s
