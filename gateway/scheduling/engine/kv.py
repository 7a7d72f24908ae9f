"""Projects the KV tokens that an engine's jobs will hold at each future step.

A job's KV use is a straight line over the steps, which ends when its answer does. The total only
rises between those ends, so its peak falls on one of them. This is the fit test of the paper.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from gateway.scheduling.engine.calibration import Capacity
from gateway.scheduling.engine.prefix_cache import PrefixCache
from gateway.scheduling.engine.step_meter import SAMPLE_STEPS, StepMeter
from gateway.scheduling.job import Job

# Stands for an infinite number of steps. On engines that cannot preempt, we never count on a
# running job's KV tokens being freed by some future step.
_ENDLESS_STEPS = 1e9
# On an engine that fails when its KV cache overflows (llama.cpp), we reserve this share of the
# context length for the future output of a job with no `max_tokens`.
_UNBOUNDED_OUTPUT_SHARE = 1 / 8
# Sums of KV tokens are rounded to this many decimals, so that floating-point error cannot reject a
# job that fits exactly.
_TOKEN_DECIMALS = 6


class KvLine(NamedTuple):
    """One job's KV use: `base + slope * step` tokens, up to and including the step `end`."""

    base: float
    slope: float  # One token a step for each sequence, or 0 if the output is allocated up front.
    end: float

    @classmethod
    def at(cls, step: float, tokens: float, slope: float, steps_left: float) -> "KvLine":
        """The linear KV projection of a job that holds `tokens` at `step`."""
        return cls(tokens - slope * step, slope, step + steps_left)

    def tokens_at(self, step: float) -> float:
        return self.base + self.slope * step


EMPTY_LINE = KvLine(0, 0, 0)


class Holdings(NamedTuple):
    """The projected KV use of one gateway replica's jobs on an engine, as shared through Redis.

    Steps are counted from the moment at which the replica published it.
    """

    lines: list[KvLine]
    sequences: int


class KvUsage:
    """The KV tokens that the jobs of all replicas hold on one engine, now and at future steps.

    A prefix that several jobs share is counted once. The class keeps running totals of the jobs'
    projections, so that most checks need no pass over the jobs.
    """

    def __init__(
        self, own_lines: Callable[[], list[KvLine]], meter: StepMeter, cache: PrefixCache
    ) -> None:
        self.remote_lines: list[KvLine] = []  # The projections of other replicas' jobs.
        self.remote_tokens = 0.0  # The KV tokens that other replicas held when we last heard.
        self._own_lines = own_lines
        self._meter = meter
        self._cache = cache
        self._base = self._slope = self._sum_of_peaks = 0.0

    @property
    def used_tokens(self) -> float:
        """The KV tokens that the jobs of all replicas hold now."""
        return self._base + self._slope * self._meter.step + self._cache.shared_tokens

    @property
    def own_tokens(self) -> float:
        """The KV tokens held now by our own jobs, and not by other gateway replicas' jobs."""
        remote_tokens = sum(line.tokens_at(self._meter.step) for line in self.remote_lines)
        return max(0.0, self.used_tokens - remote_tokens)

    @property
    def next_step_tokens(self) -> float:
        """The KV tokens that the running jobs will hold after one more decode step."""
        return round(self.used_tokens + self._slope, _TOKEN_DECIMALS)

    @property
    def worst_case_tokens(self) -> float:
        """The KV tokens in use if every running job reached its full length at the same step."""
        return self._sum_of_peaks + self._cache.shared_tokens

    def add(self, line: KvLine, sign: int = 1) -> None:
        """Add one job's projected KV use to the totals, or with a `sign` of -1 remove it."""
        self._base += sign * line.base
        self._slope += sign * line.slope
        self._sum_of_peaks += sign * line.tokens_at(line.end)

    def recount(self) -> None:
        """Add up all jobs' projected KV use from scratch, which clears any rounding errors."""
        self._base = self._slope = self._sum_of_peaks = 0.0
        for line in self._own_lines() + self.remote_lines:
            self.add(line)

    def peak_tokens_with(self, line: KvLine, limit_tokens: float) -> float:
        """The engine's peak KV use over all future steps, if a job with this projection started.

        If a quick bound already shows on which side of `limit_tokens` the peak lies, return that
        bound.
        """
        step = self._meter.step
        at_least = round(self.used_tokens + line.tokens_at(step), _TOKEN_DECIMALS)
        if at_least > limit_tokens:
            return at_least
        # Each job's projected KV use is refreshed only every few steps, so allow for growth since.
        at_most = self.worst_case_tokens + self._slope * SAMPLE_STEPS + line.tokens_at(line.end)
        if at_most <= limit_tokens:
            return at_most
        lines = [*self._own_lines(), *self.remote_lines, line]
        return round(peak_tokens(lines, step) + self._cache.shared_tokens, _TOKEN_DECIMALS)

    def lines_from_now(self) -> list[KvLine]:
        """The projections of this replica's jobs, with the current step renumbered as step 0.

        Other replicas count steps differently, so this is the form in which we send them.
        """
        step, own_lines = self._meter.step, self._own_lines()
        lines = [KvLine(line.tokens_at(step), line.slope, line.end - step) for line in own_lines]
        if self._cache.shared_tokens:
            lines.append(KvLine(self._cache.shared_tokens, 0, max(line.end for line in lines)))
        return lines

    def set_remote(self, replicas: Iterable[tuple[Holdings, float]]) -> None:
        """Replace the projections of other replicas' jobs. Each comes with its age in seconds."""
        self.remote_lines = [
            KvLine.at(self._meter.step - age_s / self._meter.step_s, *line)
            for holdings, age_s in replicas
            for line in holdings.lines
        ]
        self.recount()
        self.remote_tokens = self.used_tokens - self.own_tokens


def peak_tokens(lines: Sequence[KvLine], step: float) -> float:
    """The peak of the jobs' total projected KV use after `step`.

    A job that should have ended already is assumed to run for one more step.
    """
    rows = np.fromiter(chain.from_iterable(lines), float, 3 * len(lines)).reshape(-1, 3)
    # Sort by end step, descending. Each cumulative sum then covers the jobs that are still running
    # at that end step.
    base, slope, end = rows[(-rows[:, 2]).argsort()].T
    return float((base.cumsum() + slope.cumsum() * np.maximum(end, step + 1)).max())


def project(
    job: Job, capacity: Capacity, shared_tokens: int, produced: float, expected: int, step: float
) -> KvLine:
    """Project a job's KV use over future steps.

    Each sequence has `produced` output tokens at `step`, and will end at `expected` of them.
    `shared_tokens` of the prompt are left out, since other jobs hold them too and they are counted
    once elsewhere.
    """
    prompt = prompt_tokens(job, capacity) - shared_tokens
    if capacity.overflow_is_fatal or capacity.up_front_tokens:
        output = _allocated_output(job, capacity, produced)
        return KvLine.at(step, prompt + job.sequences * output, 0, _ENDLESS_STEPS)
    # The engine allocates whole blocks, so pad each sequence's final length up to one.
    extra: float = -(prompt // job.sequences + expected) % capacity.block_tokens
    if capacity.kept_back_share:
        unused_output = max(0, longest_output(job, capacity) - expected)
        extra += min(capacity.kept_back_share * unused_output, capacity.most_kept_back_tokens)
    tokens = prompt + job.sequences * (produced + extra)
    return KvLine.at(step, tokens, job.sequences, max(1, expected - produced))


def prompt_tokens(job: Job, capacity: Capacity) -> int:
    """The KV tokens of a job's prompt. Without prefix caching, each of `n` choices has a copy."""
    return job.prompt_tokens * (1 if capacity.prefix_caching else job.choices)


def rest_of_context(job: Job, capacity: Capacity) -> int:
    """The most tokens that a sequence can produce before it reaches the context length."""
    context = capacity.context_tokens or capacity.kv_tokens
    return max(1, context - job.prompt_tokens // job.sequences)


def longest_output(job: Job, capacity: Capacity) -> int:
    """The most output tokens that one sequence of the job can produce.

    That is the request's `max_tokens`, or the context length left after the prompt if it is less.
    """
    rest = rest_of_context(job, capacity)
    return min(job.stated_max_output or rest, rest)


def _allocated_output(job: Job, capacity: Capacity, produced: float) -> float:
    """The output KV to reserve for each sequence, on TGI, TensorRT-LLM and llama.cpp.

    Unlike vLLM, these either allocate it in advance, or cannot recover if it runs out.
    """
    max_output = longest_output(job, capacity)
    if capacity.overflow_is_fatal:
        if job.stated_max_output:
            return max_output
        # A job with no `max_tokens` reserves a fixed number of tokens beyond those that it has
        # generated. The HTTP relay cuts it off before it can overflow the KV cache
        # (server/forwarding/guests.py).
        ahead = _UNBOUNDED_OUTPUT_SHARE * (capacity.context_tokens or capacity.kv_tokens)
        return min(max_output, produced + max(ahead, job.forecast.low))
    if max_output <= (chunk := capacity.up_front_tokens):
        return max_output
    # TGI allocates output KV in fixed chunks, and stalls an answer if no chunk is free. So reserve
    # enough chunks for the whole expected output.
    return chunk * math.ceil(min(max_output, job.forecast.median_after(int(produced))) / chunk)
