"""What a job costs: the seconds of one whole engine that it uses up.

That is its own work, which lengthens steps, plus its share of their base time. The base is shared
by the memory or the sequence slots that each job takes, whichever it takes more of.
"""

from collections.abc import Sequence

from gateway.scheduling.engine.ledger import Ledger
from gateway.scheduling.engine.steptime import StepTime, Terms
from gateway.scheduling.job import Job


class Prices:
    """The mean of a model's open engines."""

    def __init__(self, as_printed: bool) -> None:
        self._as_printed = as_printed
        self.step_time = StepTime(Terms())
        self.engines = 1
        self.step_s = Terms().base_s
        self.budget = self._slots = 100_000.0  # For jobs that wait for their first engine.

    def follow(self, ledgers: Sequence[Ledger]) -> None:
        if rows := [_row(each) for each in ledgers if each.open]:
            self.engines = len(rows)
            means = (sum(column) / len(rows) for column in zip(*rows, strict=True))
            self.step_s, self.budget, self._slots, *terms = means
            self.step_time.terms = Terms(*terms)

    def expected_s(self, job: Job) -> float:
        return self._cost_s(job, job.forecast.mean, job.forecast.mean_square)

    def actual_s(self, job: Job, output: float) -> float:
        return self._cost_s(job, output, output**2)

    def run_s(self, job: Job, output: float) -> float:
        """From its admission to its end, at the engines' present speed."""
        return self._cost_s(job, 0, 0) + output * self.step_s

    def _cost_s(self, job: Job, output: float, output_square: float) -> float:
        state, step_time = job.state, self.step_time
        own_tokens = job.prompt_tokens - state.shared_tokens
        growth = job.sequences * output_square / 2
        steps = (own_tokens * output + growth) / self.budget
        if self._as_printed:
            return steps
        context_tokens = job.choices * job.prompt_tokens * output + growth
        return (
            step_time.prefill_s(state.cached_tokens, state.history_tokens, job.prompt_tokens)
            + step_time.decode_s(job.sequences * output, context_tokens)
            + step_time.terms.base_s * max(steps, job.sequences * output / self._slots)
        )


def _row(ledger: Ledger) -> tuple[float, ...]:
    sizes = ledger.memory.cache_tokens, ledger.slots
    return ledger.step_s, *sizes, *ledger.step_time.terms
