"""What one engine is computing: how far each job has come, and how much it slows the others.

Every answer also teaches the step time, since its latency is the sum of all that the engine
computed meanwhile.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from operator import add, sub

from gateway.scheduling.clock import StepClock
from gateway.scheduling.job import Job
from gateway.scheduling.steptime import StepTime, Terms, Work

REVIEW_STEPS = 8
_PREFILL_QUEUE_STEPS = 8  # In base times.
_OVERRUN = 3  # What cannot be seen is not assumed to take more than this times its estimate.
_COSTLY = 8  # Times the work of a typical job that runs.
_CROWDING = 1.5


@dataclass(slots=True)
class _Running:
    admitted_s: float
    prompt: Work
    prefill_s: float
    work_s: float
    output_tokens: float  # As forecast at its admission.
    first_token_due_s: float
    first_step: float
    done_before: Work  # The engine's totals at its admission.
    alone: bool  # Whether no other prompt was ahead of it.
    decoding: tuple[float, float, Work] | None = None  # When first seen with tokens.
    timed_s: float = 0.0  # The last review that saw new tokens.
    timed_review: int = 0
    timed_tokens: float = 0.0  # For each sequence, by then.


class Batch:
    def __init__(self, known: Terms | None = None) -> None:
        self.step_time = StepTime(known)
        self.clock = StepClock(known and known.base_s)
        self.sequences = 0
        self._reviews = 0  # Those that timed a stream.
        self._running: dict[Job, _Running] = {}
        self._prefilling: dict[Job, _Running] = {}
        self._context_tokens = self._work_s = self._output_tokens = 0.0
        self._other_sequences, self._other_tokens = 0, 0.0
        self._prompts = Work()  # All that was admitted.
        self._sequence_seconds = self._context_seconds = 0.0
        self._now_s = self._log_work = 0.0
        self._learned_s = self._jammed_s = -math.inf

    @property
    def jobs(self) -> Collection[Job]:
        return self._running.keys()

    def advance(self, now_s: float) -> None:
        elapsed_s, self._now_s = self.clock.advance(now_s), now_s
        silent = [job for job in self._silent_jobs() if job.streamed]
        sequences = self.sequences - sum(job.sequences for job in silent)
        context = self._context_tokens - sum(job.choices * job.prompt_tokens for job in silent)
        self._sequence_seconds += elapsed_s * (sequences + self._other_sequences)
        self._context_seconds += elapsed_s * (context + self._other_tokens)

    def add(self, job: Job, cached_tokens: int) -> None:
        ahead = self._queued_prompts()
        done_before, prefill_s = self._done(), self._prefill_s(job, cached_tokens)
        due_s = prefill_s + max([self._now_s, *(each.first_token_due_s for each in ahead[-1:])])
        self._running[job] = self._prefilling[job] = running = _Running(
            self._now_s,
            self.note_prompt(job, cached_tokens),
            prefill_s,
            self.work_s(job, cached_tokens),
            job.forecast.mean,
            due_s,
            self.clock.step + (due_s - self._now_s) / self.clock.step_s,
            done_before,
            not ahead,
        )
        self._count(job, running, +1)

    def note_prompt(self, job: Job, cached_tokens: int) -> Work:
        """Of any replica's job."""
        work = self.step_time.prompt_work(
            cached_tokens, job.state.history_tokens, job.prompt_tokens
        )
        self._prompts = Work(*map(add, self._prompts, work))
        return work

    def set_others(self, sequences: int, tokens: float) -> None:
        self._other_sequences, self._other_tokens = sequences, tokens

    def note_queue(self, running: int, waiting: int) -> None:
        """A wait inside the engine must not be taken for its steps."""
        if waiting > 1 + math.sqrt(running):
            self._jammed_s = self._now_s

    def remove(self, job: Job, output_tokens: int | None) -> None:
        """`output_tokens`, for each sequence, marks a whole answer."""
        running = self._running.pop(job)
        self._prefilling.pop(job, None)
        if output_tokens:
            if not running.timed_tokens:
                self.clock.observe(self._now_s - running.admitted_s, output_tokens, self.sequences)
            self._learn(job, running, output_tokens)
        self._count(job, running, -1)
        if not self._running:
            self._context_tokens = self._work_s = self._output_tokens = self._log_work = 0.0

    def review(self) -> None:
        """Time the streams that ran since the last review."""
        seconds = tokens = context = 0.0
        done = self._done()
        for job, running in self._running.items():
            produced = job.progress.tokens / job.sequences
            if produced > running.timed_tokens:
                # One that stood still while others went on was preempted, or thought unseen.
                if running.decoding and self._reviews - running.timed_review < REVIEW_STEPS:
                    seconds += self._now_s - running.timed_s
                    tokens += produced - running.timed_tokens
                else:
                    running.decoding = self._now_s, produced, done
                running.timed_s, running.timed_review = self._now_s, self._reviews
                running.timed_tokens = produced
            context += job.choices * job.prompt_tokens + job.progress.tokens
        if tokens:
            self._reviews += 1
            self.clock.observe(seconds, tokens, self.sequences)
        self._context_tokens = context

    def produced(self, job: Job) -> float:
        """Tokens that each of its sequences has: as seen, or else as the step clock says."""
        if job.progress.tokens:
            return job.progress.tokens / job.sequences
        running = self._running[job]
        if self._is_prefilling(job, running):
            return 0.0
        steps = self.clock.step - running.first_step
        return max(0.0, min(steps, _OVERRUN * job.forecast.high, job.max_output or steps))

    def work_s(self, job: Job, cached_tokens: int) -> float:
        """The seconds that a job is expected to add to the engine's steps."""
        return self._prefill_s(job, cached_tokens) + self.step_time.decode_s(
            job.sequences * job.forecast.mean,
            job.choices * job.prompt_tokens * job.forecast.mean
            + job.sequences * job.forecast.mean_square / 2,
        )

    def step_s_at(self, load: float) -> float:
        """The measured step, had the engine `load` times as many jobs like those that run."""
        base_s = self.step_time.terms.base_s
        return self.clock.step_s * (base_s + load * self._decode_s) / (base_s + self._decode_s)

    @property
    def _decode_s(self) -> float:
        """What the running sequences add to each step."""
        return self.step_time.decode_s(
            self.sequences + self._other_sequences, self._context_tokens + self._other_tokens
        )

    def prefill_is_full(self, job: Job, cached_tokens: int, most_tokens: int | None) -> bool:
        """Prompts that the engine has yet to compute are a queue that nobody can reorder.

        Small ones may still follow a single large one, and share its last step.
        """
        queued_s = [each.prefill_s for each in self._queued_prompts()]
        terms = self.step_time.terms
        limit_s = _PREFILL_QUEUE_STEPS * terms.base_s
        if most_tokens:
            limit_s = most_tokens * terms.prefill_s
        own_s = self._prefill_s(job, cached_tokens)
        total_s = sum(queued_s)
        return total_s > limit_s and total_s - max(queued_s) + own_s > limit_s

    def is_too_crowded_for(self, job: Job, cached_tokens: int, waiting: float) -> bool:
        """Whether a job would cost those that run more than its waiting costs the backlog.

        Only a job far costlier than they are is held. They already delay each other by their work,
        and the further steps are above their base, the less throughput one more sequence adds. A
        longer backlog needs that throughput, and so a fuller batch.
        """
        if not self._running:
            return False
        count, base_s = len(self._running), self.step_time.terms.base_s
        sequences = self.sequences + self._other_sequences
        own_s, typical_s = self.work_s(job, cached_tokens), math.exp(self._log_work / count)
        if own_s <= _COSTLY * typical_s:
            return False
        slowdown = self._work_s * sequences / (base_s * self._output_tokens)
        return (1 - self._work_s / count / own_s) * slowdown**2 > _CROWDING * waiting

    def _prefill_s(self, job: Job, cached_tokens: int) -> float:
        return self.step_time.prefill_s(cached_tokens, job.state.history_tokens, job.prompt_tokens)

    def _count(self, job: Job, running: _Running, sign: int) -> None:
        self.sequences += sign * job.sequences
        self._context_tokens += sign * job.choices * job.prompt_tokens
        self._work_s += sign * running.work_s
        self._log_work += sign * math.log(running.work_s or 1)
        self._output_tokens += sign * running.output_tokens

    def _is_prefilling(self, job: Job, running: _Running) -> bool:
        """A stream that stays silent for long is taken to be buffered, or to think unseen."""
        due_s = running.first_token_due_s
        if job.streamed:
            due_s += _OVERRUN * (due_s - running.admitted_s + self.clock.step_s)
        return not job.progress.tokens and self._now_s < due_s

    def _queued_prompts(self) -> list[_Running]:
        return [each for job, each in self._silent_jobs().items() if self._is_prefilling(job, each)]

    def _silent_jobs(self) -> dict[Job, _Running]:
        """Those with no token yet, in order of admission. If unstreamed, until one is due."""
        if self._prefilling:
            self._prefilling = {
                job: each
                for job, each in self._prefilling.items()
                if not job.progress.tokens
                and (job.streamed or self._now_s < each.first_token_due_s)
            }
        return self._prefilling

    def _done(self) -> Work:
        """The engine's totals so far. Sequences and context are summed over time, not steps."""
        _, tokens, pairs, _, _, lost_s = self._prompts
        for place, each in enumerate(self._silent_jobs().values()):
            left_s = max(0.0, each.first_token_due_s - self._now_s)
            left = 1.0 if place or left_s >= each.prefill_s else left_s / each.prefill_s
            tokens -= left * each.prompt.prompt_tokens
            pairs -= left * each.prompt.pairs
            lost_s -= left * each.prompt.lost_s
        return Work(0, tokens, pairs, self._sequence_seconds, self._context_seconds, lost_s)

    def _learn(self, job: Job, running: _Running, steps: float) -> None:
        # Answers that end together tell the same.
        since_s, made, before = running.decoding or (running.admitted_s, 0, running.done_before)
        seconds, steps = self._now_s - since_s, steps - made
        waited = running.admitted_s <= self._jammed_s
        if waited and not running.decoding:
            return
        if seconds <= 0 or steps < 1 or self._now_s - self._learned_s < self.clock.step_s:
            return
        self._learned_s = self._now_s
        work = Work(*map(sub, self._done(), before))
        sequences, context = work.output_tokens / seconds, work.context_tokens / seconds
        work = work._replace(
            steps=steps, output_tokens=steps * sequences, context_tokens=steps * context
        )
        self.step_time.learn(work, seconds, REVIEW_STEPS / steps)
        first_token_s = job.progress.first_token_s
        if first_token_s and running.alone and not waited and running.prefill_s > self.clock.step_s:
            first = running.prompt._replace(
                steps=2, output_tokens=2 * sequences, context_tokens=2 * context
            )
            self.step_time.learn(first, first_token_s - running.admitted_s)
