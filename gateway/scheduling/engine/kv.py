"""Projects the KV tokens that an engine's jobs will hold at each future step.

A job's KV use is a straight line over the steps, which ends when its answer does. The total only
rises between those ends, so its peak falls on one of them. This is the fit test of the paper.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from gateway.scheduling.engine.calibration import Capacity
from gateway.scheduling.job import Job

# The length in steps of a line that must never be assumed to end.
_ENDLESS_STEPS = 1e9
# Where overflow is fatal, a job with no `max_tokens` keeps this share of the context length free.
_UNBOUNDED_OUTPUT_SHARE = 1 / 8


class KvLine(NamedTuple):
    """One job's KV use: `base + slope * step` tokens, up to and including the step `end`."""

    base: float
    slope: float  # One token a step for each sequence, or 0 if the output is allocated up front.
    end: float

    @classmethod
    def at(cls, step: float, tokens: float, slope: float, steps_left: float) -> "KvLine":
        """The line of a job that holds `tokens` at `step`."""
        return cls(tokens - slope * step, slope, step + steps_left)

    def tokens_at(self, step: float) -> float:
        return self.base + self.slope * step


class Holdings(NamedTuple):
    """What one replica has running on an engine. Step 0 of its lines is the time of writing."""

    lines: list[KvLine]
    sequences: int


class KvTotals:
    """Running sums over a set of lines, so that most admissions need no pass over the jobs."""

    def __init__(self, lines: Iterable[KvLine] = ()) -> None:
        self.base = self.slope = 0.0
        self.sum_of_peaks = 0.0  # The total if every job reached its full length at the same step.
        for line in lines:
            self.add(line)

    def add(self, line: KvLine, sign: int = 1) -> None:
        """Add a line, or with a `sign` of -1 take it out again."""
        self.base += sign * line.base
        self.slope += sign * line.slope
        self.sum_of_peaks += sign * line.tokens_at(line.end)


def peak_tokens(lines: Sequence[KvLine], step: float) -> float:
    """The highest total of the lines after `step`. A line past its end counts for one more step."""
    rows = np.fromiter(chain.from_iterable(lines), float, 3 * len(lines)).reshape(-1, 3)
    # With the last to end first, a cumulative sum covers the jobs that still run at each end.
    base, slope, end = rows[(-rows[:, 2]).argsort()].T
    return float((base.cumsum() + slope.cumsum() * np.maximum(end, step + 1)).max())


def project(
    job: Job, capacity: Capacity, own_prompt: int, produced: float, expected: float, step: float
) -> KvLine:
    """A job's line, by the way that this kind of engine allocates.

    `own_prompt` is its prompt's KV tokens without shared prefixes. Each sequence has `produced`
    tokens at `step`, and is `expected` to reach so many.
    """
    max_output = longest_output(job, capacity)
    if capacity.overflow_is_fatal or capacity.up_front_tokens:
        output = _allocated_output(job, capacity, produced, max_output)
        return KvLine.at(step, own_prompt + job.sequences * output, 0, _ENDLESS_STEPS)
    block_padding = -(own_prompt // job.sequences + expected) % capacity.block_tokens
    unused_output = max(0, max_output - expected)
    kept_back = min(capacity.kept_back_share * unused_output, capacity.most_kept_back_tokens)
    tokens = own_prompt + job.sequences * (produced + block_padding + kept_back)
    return KvLine.at(step, tokens, job.sequences, max(1, expected - produced))


def rest_of_context(job: Job, capacity: Capacity) -> int:
    """The most tokens that a sequence can produce before it reaches the context length."""
    context = capacity.context_tokens or capacity.kv_tokens
    return max(1, context - job.prompt_tokens // job.sequences)


def longest_output(job: Job, capacity: Capacity) -> int:
    """The most tokens that a sequence can produce, given the request's `max_tokens` too."""
    rest = rest_of_context(job, capacity)
    return min(job.stated_max_output or rest, rest)


def _allocated_output(job: Job, capacity: Capacity, produced: float, max_output: int) -> float:
    """The output tokens to reserve for each sequence, where they cannot be taken step by step."""
    if capacity.overflow_is_fatal:
        if job.stated_max_output:
            return max_output
        # The server's relay stops such a job before it can overflow (forwarding/guests.py).
        ahead = _UNBOUNDED_OUTPUT_SHARE * (capacity.context_tokens or capacity.kv_tokens)
        return min(max_output, produced + max(ahead, job.forecast.low))
    if max_output <= (chunk := capacity.up_front_tokens):
        return max_output
    # An answer that finds no room for its next chunk stalls, so every expected chunk is reserved.
    return chunk * math.ceil(min(max_output, job.forecast.median_after(int(produced))) / chunk)
