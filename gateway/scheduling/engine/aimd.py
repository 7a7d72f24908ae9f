"""Limits concurrent prefills at an address of unknown size, such as a router before many engines.

The limit is found as TCP finds a link's rate (AIMD), with TTFT as the signal. A prefill that is
about as quick as one sent alone raises the limit by one, and a late one lowers it. Each size of
prompt has a limit of its own, in buckets a factor of 4 apart, and only prompts within that factor
of a job count against its limit. So a short question never waits for documents. An unstreamed job
shows no TTFT, so it is neither counted nor limited.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from gateway.scheduling.engine.step_model import StepModel
from gateway.scheduling.job import Job

# Prompts whose prefill times are within this factor of each other count against the same limit.
_SIZE_FACTOR = 4
# The limit on concurrent prefills before any TTFT has been measured.
_INITIAL_LIMIT = 4
# A TTFT signals congestion if it exceeds this many times the TTFT of a prompt that has the engine
# to itself, plus `_LATE_STEPS` engine steps.
_LATE_FACTOR = 2
# The TTFT above which a prefill signals congestion includes this many engine steps of slack, since
# the engine decodes other jobs in between.
_LATE_STEPS = 3
# This share of a job's wait in the gateway is added to its allowed TTFT. A long backlog needs
# throughput, so it tolerates more queueing inside the engines.
_LATE_SHARE_OF_WAIT = 0.03
# A prefill stops counting after this many times its allowed TTFT. Its engine may have hung.
_EXPIRY_FACTOR = 8
# The TTFT of prompts sent alone is averaged over about this many of them.
_SOLO_SAMPLES = 8
# A step-time model with default coefficients. It makes the TTFTs of long and short prompts
# comparable.
_REFERENCE = StepModel()


@dataclass(slots=True)
class _SizeClass:
    """The AIMD state for prompts of one size: their limit on concurrent prefills, and a baseline.

    The baseline is the TTFT of a prompt that had the engine to itself, as a ratio to the TTFT that
    a default model predicts.
    """

    limit: float = _INITIAL_LIMIT
    mean_ratio: float = 1.0
    min_ratio: float = math.inf
    samples: int = 0

    def note_solo_ttft(self, ratio: float) -> None:
        self.samples += 1
        self.min_ratio = min(ratio, self.min_ratio * (1 + 1 / _SOLO_SAMPLES))
        if self.samples == 1 or ratio < self.mean_ratio:
            self.mean_ratio += (ratio - self.mean_ratio) / min(self.samples, _SOLO_SAMPLES)
        else:
            # Raise the baseline TTFT halfway to this measurement, but at most double it. A baseline
            # that is too low would make every TTFT look like congestion.
            self.mean_ratio = min((self.mean_ratio + ratio) / 2, 2 * self.mean_ratio)


class TimedPrefill(NamedTuple):
    """A streamed job that awaits its first token. Its TTFT adjusts the limit on prefills."""

    sent_s: float
    reference_ttft_s: float
    allowed_ttft_s: float
    peers: int  # How many prompts of about the same length were in prefill when the job was sent.
    is_alone: bool  # True if no prompt of about the same length, or a longer one, was in prefill.


class PrefillWindow:
    """The AIMD limits on concurrent prefills for one backend URL. Each limit is at least 1."""

    def __init__(self) -> None:
        self._sizes: dict[int, _SizeClass] = defaultdict(_SizeClass)

    def limit(self, job: Job) -> int:
        """How many prefills of this job's size may be under way at once."""
        return int(self._size_class(job).limit)

    def engines(self, job: Job, fleet_prefill_s: float) -> float:
        """Estimate the number of engines behind a router.

        One prompt's TTFT shows the speed of a single engine. `fleet_prefill_s` is the same prefill
        at the speed of all of them together, so the ratio of the two is their number.
        """
        size = self._size_class(job)
        best_ttft_s = size.min_ratio * _reference_ttft_s(job) if size.samples else 0.0
        return max(1, best_ttft_s / fleet_prefill_s)

    def start(
        self, job: Job, others: Iterable[TimedPrefill], step_s: float, now_s: float
    ) -> TimedPrefill:
        reference_s = _reference_ttft_s(job)
        allowed_s = _LATE_FACTOR * self._size_class(job).mean_ratio * reference_s
        allowed_s += _LATE_STEPS * step_s
        peers, has_larger = count_prefills(job, others, now_s)
        return TimedPrefill(
            now_s, reference_s, allowed_s, peers, is_alone=not (peers or has_larger)
        )

    def learn(self, job: Job, timed: TimedPrefill) -> None:
        """Raise or lower the limit on concurrent prefills, according to the job's TTFT.

        A job that ended with no token changes nothing.
        """
        if job.progress.first_token_s is None:
            return
        size, ttft_s = self._size_class(job), job.progress.first_token_s - timed.sent_s
        if timed.is_alone:
            size.note_solo_ttft(ttft_s / timed.reference_ttft_s)
        in_flight = timed.peers + 1
        if in_flight <= size.limit / 2:
            # Far fewer prefills were running than the limit on concurrent prefills allows, so this
            # TTFT says nothing about that limit.
            return
        waited_s = timed.sent_s - job.state.arrival_s
        lateness = ttft_s / (timed.allowed_ttft_s + _LATE_SHARE_OF_WAIT * waited_s)
        if lateness <= 1 or not (timed.peers and size.samples):
            size.limit += 1
        elif size.limit < _INITIAL_LIMIT and size.samples < _SOLO_SAMPLES:
            # The baseline TTFT rests on few samples, which may be too low by chance. Send one
            # prompt at a time until there are enough.
            size.limit = 1
        else:
            # One queue inside an engine makes several TTFTs slow at once. Together, those slow
            # TTFTs may at most halve the limit on concurrent prefills.
            floor = min(size.limit, in_flight / 2)
            size.limit = max(floor, size.limit - (lateness - 1))

    def _size_class(self, job: Job) -> _SizeClass:
        steps = _reference_ttft_s(job) / _REFERENCE.terms.base_s
        return self._sizes[int(math.log(steps, _SIZE_FACTOR))]


def count_prefills(job: Job, others: Iterable[TimedPrefill], now_s: float) -> tuple[int, bool]:
    """How many prefills of about the job's size are under way, and whether a larger one is."""
    own_s = _reference_ttft_s(job)
    ratios = [
        timed.reference_ttft_s / own_s
        for timed in others
        if now_s - timed.sent_s < _EXPIRY_FACTOR * timed.allowed_ttft_s
    ]
    peers = sum(1 / _SIZE_FACTOR <= ratio <= _SIZE_FACTOR for ratio in ratios)
    return peers, max(ratios, default=0) > _SIZE_FACTOR


def _reference_ttft_s(job: Job) -> float:
    return _REFERENCE.terms.base_s + _REFERENCE.compute_s(0, job.prompt_tokens)
