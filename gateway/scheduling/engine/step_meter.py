"""Measures an engine through the answers that the gateway relays, since it sees no steps itself.

The gaps between streamed tokens give the current step time, and so a count of steps. An answer's
duration equals all the work that the engine did meanwhile, so each one trains the `StepModel`.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import add, sub
from typing import NamedTuple

from gateway.scheduling.engine.step_model import StepModel, Terms, Work
from gateway.scheduling.job import Job

# We poll the running jobs' counts of streamed tokens once in this many engine steps, to save the
# gateway's CPU.
SAMPLE_STEPS = 8
# The measured step time is an EWMA over about this many steps.
_EWMA_STEPS = 256
# No engine steps faster than this. Tokens that arrive in one burst would suggest otherwise.
_MIN_STEP_S = 0.0002
# If a stream has no new token for this many polls, assume that the engine preempted it, and leave
# the pause out of the measured step time.
_PAUSE_SAMPLES = 8
# After this many measurements, the step-time model is updated less often, to save CPU.
_SETTLED_OBSERVATIONS = 256


class Prefill(NamedTuple):
    """The prefill of one running job, as predicted when the job was sent."""

    work: Work
    seconds: float
    sent_s: float
    due_s: float  # When the first token is expected, counting the prefills queued ahead.
    is_alone: bool  # No other prefill was ahead of it, so its TTFT measures its own work.


@dataclass(slots=True)
class Stopwatch:
    """Times one running job. The timing starts when it is sent or, for a stream, at a token."""

    job: Job
    prefill: Prefill
    started_s: float
    # All the prefill and decode work that the engine had done by the time this job's timing began.
    work_at_start: Work
    tokens_at_start: float = 0.0  # The job's output tokens for each sequence when the timing began.
    # The job's output tokens for each sequence, when we last polled it and found new ones.
    tokens: float = 0.0
    sampled_s: float = 0.0
    sample: int = 0


class StepMeter:
    """Keeps one engine's step time and step count. With `fixed_step_s`, it measures nothing."""

    def __init__(self, model: StepModel, fixed_step_s: float | None = None) -> None:
        self.step_s = fixed_step_s or Terms().base_s  # The mean TPOT lately, prefills included.
        self.step = 0.0  # The estimated number of engine steps so far: elapsed time over step time.
        self._model = model
        self._is_fixed = fixed_step_s is not None
        self._ewma_seconds = self._ewma_tokens = 0.0
        self._prefill_work = Work()  # The total of every prompt that was sent to the engine.
        self._sequence_seconds = self._context_token_seconds = 0.0
        self._samples = 0
        self._learned_s = self._queue_seen_s = -math.inf

    def advance(self, elapsed_s: float, sequences: int, context_tokens: float) -> None:
        """Account for `elapsed_s` in which the engine decoded a batch of this size."""
        self.step += elapsed_s / self.step_s
        self._sequence_seconds += elapsed_s * sequences
        self._context_token_seconds += elapsed_s * context_tokens

    def note_prefill(self, work: Work) -> None:
        """Count a prompt that was sent. Its prefill lengthens every answer that runs meanwhile."""
        self._prefill_work = Work(*map(add, self._prefill_work, work))

    def note_queue(self, running: int, waiting: int, now_s: float) -> None:
        """Note a queue inside the engine, so that waiting there is not taken for slow steps."""
        # A few requests are always between arrival and their first step, more so on a busy engine.
        if waiting > 1 + math.sqrt(running):
            self._queue_seen_s = now_s

    def start(self, job: Job, prefill: Prefill, pending: Sequence[Prefill]) -> Stopwatch:
        """Start timing a job. `pending` are the prefills of the jobs that have no token yet."""
        watch = Stopwatch(job, prefill, prefill.sent_s, self._work_done(pending, prefill.sent_s))
        self.note_prefill(prefill.work)
        return watch

    def sample(
        self, watches: Iterable[Stopwatch], pending: Sequence[Prefill], sequences: int, now_s: float
    ) -> None:
        """Update the measured step time from the tokens that were streamed since the last poll."""
        seconds = tokens = 0.0
        work_done = self._work_done(pending, now_s)
        for watch in watches:
            produced = watch.job.progress.tokens / watch.job.sequences
            if produced <= watch.tokens:
                continue
            if watch.tokens and self._samples - watch.sample < _PAUSE_SAMPLES:
                seconds += now_s - watch.sampled_s
                tokens += produced - watch.tokens
            else:
                watch.started_s, watch.work_at_start = now_s, work_done
                watch.tokens_at_start = produced
            watch.tokens, watch.sampled_s, watch.sample = produced, now_s, self._samples
        if tokens:
            self._samples += 1
            self._update_step_s(seconds, tokens, sequences)

    def stop(
        self, watch: Stopwatch, output: int, pending: Sequence[Prefill], batch: int, now_s: float
    ) -> None:
        """Learn from a finished answer of `output` tokens, which ran among `batch` sequences."""
        prefill, first_token_s = watch.prefill, watch.job.progress.first_token_s
        seconds, steps = now_s - watch.started_s, output - watch.tokens_at_start
        was_sampled = watch.tokens > 0
        may_have_queued = prefill.sent_s <= self._queue_seen_s
        if not was_sampled:
            self._update_step_s(seconds, output, batch)
        if (may_have_queued and not was_sampled) or seconds <= 0 or steps < 1:
            return
        # Answers that end close together ran through the same steps, so the step-time model is
        # trained on only one of them.
        gap_steps = SAMPLE_STEPS if self._model.observations > _SETTLED_OBSERVATIONS else 1
        if now_s - self._learned_s < gap_steps * self.step_s:
            return
        self._learned_s = now_s
        work = Work(*map(sub, self._work_done(pending, now_s), watch.work_at_start))
        mean_batch = work.output_tokens / seconds, work.context_tokens / seconds
        # The relative error of the measured duration. We read a stream's token count only every
        # SAMPLE_STEPS steps, so the start of its timing may be off by that many steps. For an
        # unstreamed job it is off by at most one step.
        relative_error = (SAMPLE_STEPS if was_sampled else 1) / steps
        if self._model.learn(_with_decoding(work, steps, *mean_batch), seconds, relative_error):
            self.restart(seconds / steps)
        shows_prefill = prefill.is_alone and not may_have_queued and prefill.seconds > self.step_s
        if first_token_s and shows_prefill:
            # A TTFT spans two steps: the one that was under way, and the one with the prefill.
            ttft_s = first_token_s - prefill.sent_s
            self._model.learn(_with_decoding(prefill.work, 2, *mean_batch), ttft_s)

    def restart(self, step_s: float) -> None:
        """Reset the measured step time to `step_s`.

        The next measurement then replaces it, and is not averaged with older ones.
        """
        self.step_s = max(step_s, _MIN_STEP_S)
        self._ewma_seconds = self._ewma_tokens = 0.0

    def _update_step_s(self, seconds: float, tokens: float, batch: int) -> None:
        """Add a measurement to the EWMA of the step time.

        Some of the `batch` running sequences took `seconds` in total to decode `tokens` in total.
        """
        if not self._is_fixed:
            decay = 1 / (1 + tokens / (_EWMA_STEPS * max(1, batch)))
            self._ewma_seconds = self._ewma_seconds * decay + seconds
            self._ewma_tokens = self._ewma_tokens * decay + tokens
            self.step_s = max(self._ewma_seconds / self._ewma_tokens, _MIN_STEP_S)

    def _work_done(self, pending: Sequence[Prefill], now_s: float) -> Work:
        """The engine's total work so far, without what is left of the `pending` prefills.

        The batch size and the context tokens are integrated over time. So the difference between
        two totals, divided by the seconds between them, gives the mean batch.
        """
        _, tokens, pairs, _, _, lost_s = self._prefill_work
        for position, prefill in enumerate(pending):
            # The engine prefills one prompt after another, so only the oldest can be partly done.
            left_s = max(0.0, prefill.due_s - now_s)
            is_under_way = position == 0 and left_s < prefill.seconds
            share_left = left_s / prefill.seconds if is_under_way else 1.0
            tokens -= share_left * prefill.work.prompt_tokens
            pairs -= share_left * prefill.work.pairs
            lost_s -= share_left * prefill.work.lost_s
        return Work(0, tokens, pairs, self._sequence_seconds, self._context_token_seconds, lost_s)


def _with_decoding(prefills: Work, steps: float, sequences: float, context_tokens: float) -> Work:
    """The work of some prefills, plus `steps` decode steps of a batch of the given size."""
    return prefills._replace(
        steps=steps, output_tokens=steps * sequences, context_tokens=steps * context_tokens
    )
