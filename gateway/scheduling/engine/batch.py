"""What one engine is computing: how far each job has come, and how much it slows the others."""

import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

from gateway.scheduling.engine.clock import StepClock
from gateway.scheduling.engine.meter import Meter, Prefill
from gateway.scheduling.engine.steptime import StepTime, Terms, Work
from gateway.scheduling.job import Job

_PREFILL_QUEUE_STEPS = 9  # In base times.
_OVERRUN = 3  # What cannot be seen is not assumed to take more than this times its estimate.
_COSTLY = 8  # Times the work of a typical job that runs.
_CROWDING = 0.8  # The square of the slowdown that each waiting job justifies.


class _Running(NamedTuple):
    prefill: Prefill
    work_s: float
    first_step: float


class Batch:
    def __init__(self, known: Terms | None = None) -> None:
        self.step_time = StepTime(known)
        self.clock = StepClock(known and known.base_s)
        self.meter = Meter(self.step_time, self.clock)
        self.sequences = 0
        self._running: dict[Job, _Running] = {}
        self._prefills: dict[Job, Prefill] = {}
        self._context_tokens = self._now_s = 0.0
        self.other_sequences, self.other_tokens = 0, 0.0
        self._work_s = self._log_work = self._steps = 0.0  # Sums over the jobs, as forecast.
        self._overrun_steps = 0.0  # By which jobs have outlived their intervals.

    def advance(self, now_s: float) -> None:
        elapsed_s, self._now_s = self.clock.advance(now_s), now_s
        sequences = self.sequences + self.other_sequences
        context_tokens = self._context_tokens + self.other_tokens
        for job in self._silent():
            if job.streamed:
                sequences -= job.sequences
                context_tokens -= job.choices * job.prompt_tokens
        self.meter.note_decoding(elapsed_s, sequences, context_tokens)

    def add(self, job: Job, cached_tokens: int, opaque: bool) -> None:
        ahead, now_s = list(self.queued_prompts().values()), self._now_s
        seconds = self._prefill_s(job, cached_tokens)
        due_s = seconds + (max(now_s, ahead[-1].due_s) if ahead else now_s)
        # Hidden engines count as one that computes faster, which no single prompt would show.
        alone = not (ahead or opaque)
        prefill = Prefill(self.prompt_work(job, cached_tokens), seconds, now_s, due_s, alone)
        self.meter.start(job, prefill, self._prefills)
        self._prefills[job] = prefill
        first_step = self.clock.step + (due_s - now_s) / self.clock.step_s
        self._running[job] = running = _Running(prefill, seconds + self._answer_s(job), first_step)
        self._count(job, running, +1)

    def prompt_work(self, job: Job, cached_tokens: int) -> Work:
        history_tokens = job.state.history_tokens
        return self.step_time.prompt_work(cached_tokens, history_tokens, job.prompt_tokens)

    def remove(self, job: Job, output_tokens: int | None) -> None:
        """`output_tokens`, for each sequence, marks a whole answer."""
        self._prefills.pop(job, None)
        if output_tokens:
            self.meter.stop(job, output_tokens, self._silent(), self.sequences, self._now_s)
        else:
            self.meter.cancel(job)
        self._count(job, self._running.pop(job), -1)
        if not self._running:
            self._context_tokens = self._work_s = self._log_work = self._steps = 0.0

    def review(self) -> None:
        self.meter.review(self._silent(), self.sequences, self._now_s)
        self._context_tokens = self._overrun_steps = 0.0
        for job in self._running:
            self._context_tokens += job.choices * job.prompt_tokens + job.progress.tokens
            self._overrun_steps += max(0.0, self.produced(job) - job.forecast.high)

    def produced(self, job: Job) -> float:
        """Tokens that each of its sequences has: as seen, or else as the step clock says."""
        if job.progress.tokens:
            return job.progress.tokens / job.sequences
        running = self._running[job]
        if self._is_prefilling(job, running.prefill):
            return 0.0
        steps = self.clock.step - running.first_step
        return max(0.0, min(steps, _OVERRUN * job.forecast.high, job.max_output or steps))

    def work_s(self, job: Job, cached_tokens: int) -> float:
        """The seconds that it is expected to add to the engine's steps."""
        return self._prefill_s(job, cached_tokens) + self._answer_s(job)

    def decode_s(self, jobs: Iterable[Job]) -> float:
        """What running jobs add to the next step."""
        sequences = context_tokens = 0.0
        for job in jobs:
            sequences += job.sequences
            context_tokens += job.choices * job.prompt_tokens + job.sequences * self.produced(job)
        return self.step_time.decode_s(sequences, context_tokens)

    def added_s(self, jobs: Collection[Job]) -> float:
        """The same with their prompts spread over their answers, or as forecast if that is more."""
        prompts_s = sum(self._running[job].prefill.seconds / job.forecast.mean for job in jobs)
        forecast_s = sum(self._running[job].work_s / job.forecast.mean for job in jobs)
        return max(forecast_s, prompts_s + self.decode_s(jobs))

    def spread_s(self, steps: int) -> float:
        """By how much the mean of so many steps varies, as prompts come at random."""
        squares = (
            each.prefill.seconds**2 / job.forecast.mean for job, each in self._running.items()
        )
        return math.sqrt(sum(squares) / steps)

    def queued_prompts(self) -> dict[Job, Prefill]:
        return {job: each for job, each in self._silent().items() if self._is_prefilling(job, each)}

    def is_cheap(self, job: Job, cached_tokens: int) -> bool:
        return 2 * self.work_s(job, cached_tokens) * len(self._running) < self._work_s

    def prefill_is_full(self, job: Job, cached_tokens: int, most_tokens: int | None) -> bool:
        """Prompts that the engine has yet to compute are a queue that nobody can reorder.

        Small ones may still follow a single large one, and share its last step.
        """
        queued_s = [each.seconds for each in self.queued_prompts().values()]
        terms = self.step_time.terms
        limit_s = _PREFILL_QUEUE_STEPS * terms.base_s
        if most_tokens:
            limit_s = most_tokens * terms.prefill_s
        if (total_s := sum(queued_s)) <= limit_s:
            return False
        return total_s - max(queued_s) + self._prefill_s(job, cached_tokens) > limit_s

    def is_too_crowded_for(
        self, job: Job, cached_tokens: int, waiting: float, opaque: bool
    ) -> bool:
        """Whether a job would cost those that run more than its waiting costs the backlog.

        Only a job far costlier than they are is held. The further steps already are above their
        base, the less throughput one more job adds. A longer backlog needs that throughput.
        """
        if not (count := len(self._running)):
            return False
        # What the running jobs add to a step, as a multiple of its base.
        slowdown = self._work_s * (self.sequences + self.other_sequences)
        slowdown /= self.step_time.terms.base_s * max(1, self._steps + self._overrun_steps)
        if opaque:  # Until the model has learned how many engines share the work.
            slowdown = max(0.0, min(slowdown, self.clock.step_s / self.step_time.terms.base_s - 1))
        if slowdown**2 <= _CROWDING * waiting:
            return False
        own_s = self.work_s(job, cached_tokens)
        return (
            own_s > _COSTLY * math.exp(self._log_work / count)
            and (1 - self._work_s / count / own_s) * slowdown**2 > _CROWDING * waiting
        )

    def _prefill_s(self, job: Job, cached_tokens: int) -> float:
        return self.step_time.prefill_s(cached_tokens, job.state.history_tokens, job.prompt_tokens)

    def _answer_s(self, job: Job) -> float:
        """The seconds that its answer is expected to add to the engine's steps."""
        forecast = job.forecast
        growth = job.sequences * forecast.mean_square / 2
        context_tokens = job.choices * job.prompt_tokens * forecast.mean + growth
        return self.step_time.decode_s(job.sequences * forecast.mean, context_tokens)

    def _count(self, job: Job, running: _Running, sign: int) -> None:
        self.sequences += sign * job.sequences
        self._context_tokens += sign * job.choices * job.prompt_tokens
        self._work_s += sign * running.work_s
        self._log_work += sign * math.log(running.work_s or 1)
        self._steps += sign * job.forecast.mean

    def _is_prefilling(self, job: Job, prefill: Prefill) -> bool:
        """A stream that stays silent for long is taken to be buffered, or to think unseen."""
        due_s = prefill.due_s
        if job.streamed:
            due_s += _OVERRUN * (due_s - prefill.sent_s + self.clock.step_s)
        return self._now_s < due_s

    def _silent(self) -> dict[Job, Prefill]:
        """The jobs with no token yet, in order of admission. If unstreamed, until one is due."""
        if self._prefills:
            self._prefills = {
                job: each
                for job, each in self._prefills.items()
                if not job.progress.tokens and (job.streamed or self._now_s < each.due_s)
            }
        return self._prefills
