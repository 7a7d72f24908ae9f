"""Times an engine by the answers that pass through the gateway.

An answer's duration is the sum of all that the engine computed meanwhile, so each one teaches the
step time. Streams also set the step clock while they run.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from operator import add, sub
from typing import NamedTuple

from gateway.scheduling.engine.clock import MEMORY, StepClock
from gateway.scheduling.engine.steptime import StepTime, Work
from gateway.scheduling.job import Job

REVIEW_STEPS = 8


class Prefill(NamedTuple):
    """A prompt that the engine was sent."""

    work: Work
    seconds: float
    sent_s: float
    due_s: float  # When its first token should come.
    alone: bool  # Whether no other prompt was ahead of it.


@dataclass(slots=True)
class _Stopwatch:
    """Starts at a job's admission, and again when a review first sees it decode."""

    prefill: Prefill
    started_s: float
    done_before: Work  # The engine's totals at that moment.
    tokens_before: float = 0.0  # For each sequence.
    tokens: float = 0.0  # At the last review that saw new ones.
    reviewed_s: float = 0.0
    review: int = 0


class Meter:
    """`silent` are the jobs with no token yet, in order of admission."""

    def __init__(self, step_time: StepTime, clock: StepClock) -> None:
        self._step_time = step_time
        self._clock = clock
        self._watches: dict[Job, _Stopwatch] = {}
        self._prompts = Work()  # All that was sent.
        self._sequence_seconds = self._context_seconds = 0.0
        self._reviews = 0  # Those that timed a stream.
        self._learned_s = self._jammed_s = -math.inf

    def note_decoding(self, seconds: float, sequences: int, context_tokens: float) -> None:
        self._sequence_seconds += seconds * sequences
        self._context_seconds += seconds * context_tokens

    def note_prompt(self, work: Work) -> None:
        self._prompts = Work(*map(add, self._prompts, work))

    def note_queue(self, running: int, waiting: int, now_s: float) -> None:
        """A wait inside the engine must not be taken for its steps."""
        if waiting > 1 + math.sqrt(running):
            self._jammed_s = now_s

    def start(self, job: Job, prefill: Prefill, silent: Mapping[Job, Prefill]) -> None:
        self._watches[job] = _Stopwatch(prefill, prefill.sent_s, self._done(silent, prefill.sent_s))
        self.note_prompt(prefill.work)

    def review(self, silent: Mapping[Job, Prefill], sequences: int, now_s: float) -> None:
        """Time the streams that ran since the last review."""
        seconds = tokens = 0.0
        done = self._done(silent, now_s)
        for job, watch in self._watches.items():
            if (produced := job.progress.tokens / job.sequences) > watch.tokens:
                # One that stood still while others went on was preempted, or thought unseen.
                if watch.tokens and self._reviews - watch.review < REVIEW_STEPS:
                    seconds += now_s - watch.reviewed_s
                    tokens += produced - watch.tokens
                else:
                    watch.started_s, watch.tokens_before, watch.done_before = now_s, produced, done
                watch.tokens, watch.reviewed_s, watch.review = produced, now_s, self._reviews
        if tokens:
            self._reviews += 1
            self._clock.observe(seconds, tokens, sequences)

    def cancel(self, job: Job) -> None:
        del self._watches[job]

    def stop(
        self, job: Job, output: int, silent: Mapping[Job, Prefill], sequences: int, now_s: float
    ) -> None:
        """At the end of a whole answer, which has `output` tokens in each sequence."""
        watch = self._watches.pop(job)
        seconds, steps = now_s - watch.started_s, output - watch.tokens_before
        queued = watch.prefill.sent_s <= self._jammed_s
        if not watch.tokens:
            self._clock.observe(seconds, output, sequences)
        # Answers that end together tell the same, and a settled model needs few.
        apart_steps = REVIEW_STEPS if self._step_time.observations > MEMORY else 1
        is_news = now_s - self._learned_s >= apart_steps * self._clock.step_s
        if (queued and not watch.tokens) or seconds <= 0 or steps < 1 or not is_news:
            return
        self._learned_s = now_s
        work = Work(*map(sub, self._done(silent, now_s), watch.done_before))
        batch = work.output_tokens / seconds, work.context_tokens / seconds
        # A stream's stopwatch starts at a review. Otherwise only the step under way is unknown.
        doubt = (REVIEW_STEPS if watch.tokens else 1) / steps
        if self._step_time.learn(_over(steps, work, *batch), seconds, doubt):
            self._clock.restart(seconds / steps)
        prefill, first_token_s = watch.prefill, job.progress.first_token_s
        if first_token_s and prefill.alone and not queued and prefill.seconds > self._clock.step_s:
            # The step that was under way, and its own.
            self._step_time.learn(_over(2, prefill.work, *batch), first_token_s - prefill.sent_s)

    def _done(self, silent: Mapping[Job, Prefill], now_s: float) -> Work:
        """The engine's totals so far. Sequences and context are summed over time, not steps."""
        _, tokens, pairs, _, _, lost_s = self._prompts
        for place, each in enumerate(silent.values()):
            left_s = max(0.0, each.due_s - now_s)
            left = 1.0 if place or left_s >= each.seconds else left_s / each.seconds
            tokens -= left * each.work.prompt_tokens
            pairs -= left * each.work.pairs
            lost_s -= left * each.work.lost_s
        return Work(0, tokens, pairs, self._sequence_seconds, self._context_seconds, lost_s)


def _over(steps: float, prompts: Work, sequences: float, context_tokens: float) -> Work:
    """Those prompts, and so many steps of a batch."""
    return prompts._replace(
        steps=steps, output_tokens=steps * sequences, context_tokens=steps * context_tokens
    )
