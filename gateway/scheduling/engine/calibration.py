"""Learns how many KV tokens and sequences an engine really holds, from its reports.

What an engine states is only a first guess. For hybrid and sliding-window models it can be wrong
by tens of times, and most engines do not state their limit on sequences at all. A guess changes
only when two reports in a row refute it, since any one report may be late.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

# Our account and the engine's gauge may differ by this share of the cache with neither wrong.
_USAGE_TOLERANCE = 0.03
# With this share of the cache still free, a queue inside the engine is not for memory.
_FREE_USAGE = 0.05
# We send this share more than the learned slots, so that a higher limit would show itself.
_EXTRA_SLOTS_SHARE = 0.05
# Learned slots are dropped after this many reports below them: a slow spell can mimic a limit.
_SLOTS_EXPIRY_REPORTS = 16
# An engine with no usage gauge is kept this share over its known size, so that it stays full.
_PROBE_MARGIN = 0.02
# After a queue, that engine's limit rises by this share. The rise doubles with each report.
_FIRST_PROBE_RISE = 0.001


@dataclass(frozen=True, slots=True)
class Capacity:
    """What an engine or its operator says that it can hold, and how it allocates KV tokens."""

    kv_tokens: int
    block_tokens: int = 1
    max_sequences: int = 1024
    max_prefill_tokens: int | None = None  # The operator's limit on prompt tokens queued inside.
    context_tokens: int | None = None  # The longest sequence: vLLM's `max_model_len`.
    prefix_caching: bool = False
    up_front_tokens: int = 0  # TGI and TensorRT-LLM allocate output early, in chunks of this size.
    min_kv_tokens: int | None = (
        None  # A size that surely fits, from which such an engine is probed.
    )
    overflow_is_fatal: bool = False  # llama.cpp fails all running requests instead of preempting.
    size_unknown: bool = False  # It states no size, or is a router whose gauges show one engine.
    is_configured: bool = False  # The operator set `kv_tokens`, so we never use more.
    kept_back_share: float = 0.0  # SGLang reserves this share of the `max_tokens` still unused...
    most_kept_back_tokens: float = 0.0  # ...up to this many tokens for each sequence.


class Report(NamedTuple):
    """An engine's gauges, without frozen pages and without other clients' requests."""

    running: int
    waiting: int  # Queued inside the engine for memory, a slot or their turn to prefill.
    usage: float | None = None  # The share of the KV cache in use, if the engine has that gauge.
    deferred: int = 0  # Queued for another reason, such as a LoRA adapter. Others may pass them.


class Sent(NamedTuple):
    """Our own account of one request on the engine, to compare with a report."""

    sequences: int
    tokens: float  # The KV tokens that it holds once it runs, without any shared prefix.
    is_decoding: bool
    is_new: bool = False  # It was sent after the previous report.


class Calibration:
    """The best estimate of one engine's KV size and slots. It never exceeds a configured budget."""

    def __init__(self, capacity: Capacity) -> None:
        self.capacity = capacity
        self.kv_tokens = float(capacity.kv_tokens)  # For requests like the recent ones.
        self.slots: int | None = None  # None until a queue has shown a limit on sequences.
        self.has_held_a_job = False  # Set when a job waits for this memory. A report clears it.
        self._most_tokens = capacity.kv_tokens if capacity.is_configured else math.inf
        self._last_report = Report(0, 0)
        self._last_bounds = 0.0, math.inf  # The least and most KV size that it allowed.
        self._was_out_of_slots = False
        self._reports_below_slots = 0
        # An engine that allocates up front has no usage gauge, so its size is found by probing.
        self._probe_tokens = math.inf
        if capacity.up_front_tokens:
            self._probe_tokens = capacity.min_kv_tokens or capacity.kv_tokens
        self._probe_rise = 1.0
        self._most_held_tokens = 0.0

    @property
    def cache_tokens(self) -> float:
        """The size of the cache, as far as we may use it."""
        return min(self.kv_tokens, self._most_tokens)

    @property
    def budget_tokens(self) -> float:
        """What running requests may hold. It is below the size only while that is being probed."""
        return min(self.cache_tokens, self._probe_tokens)

    @property
    def known_slots(self) -> int:
        """How many sequences the engine runs at once: as learned, or else as stated."""
        return min(self.slots or self.capacity.max_sequences, self.capacity.max_sequences)

    @property
    def max_sequences(self) -> int:
        """How many sequences may be sent, counting those that wait inside for an adapter."""
        if not self.slots:
            return self.capacity.max_sequences
        limit = math.ceil(self.slots * (1 + _EXTRA_SLOTS_SHARE)) + 1 + self._last_report.deferred
        return min(limit, self.capacity.max_sequences)

    def observe(self, report: Report | None, sent: Sequence[Sent], shared_tokens: float) -> None:
        """`sent` is oldest first. `shared_tokens` are the prefixes that several of them hold."""
        report = report or Report(0, 0)
        running, queued = _split(sent, report.running)
        held_tokens = shared_tokens + sum(each.tokens for each in running) if running else 0
        if not report.waiting:
            queued = []
        if self.capacity.up_front_tokens:
            self._probe_size(held_tokens, queued)
        elif report.usage is not None and not self.capacity.overflow_is_fatal:
            prefill_tokens = sum(each.tokens for each in running if not each.is_decoding)
            self._learn_size(report, held_tokens, prefill_tokens)
            self._learn_slots(report, not prefill_tokens and self._has_room(report, queued))
        else:
            self.slots, self._last_bounds = None, (0.0, math.inf)
        self._last_report, self.has_held_a_job = report, False

    def _learn_size(self, report: Report, held_tokens: float, prefill_tokens: float) -> None:
        """The size is the tokens that running requests hold, divided by the usage gauge."""
        least, most = 0.0, math.inf
        if held_tokens and report.usage:
            # A prompt takes its memory only as it is prefilled, so it may not count yet.
            if (held_tokens - prefill_tokens) / self.kv_tokens > report.usage + _USAGE_TOLERANCE:
                least = (held_tokens - prefill_tokens) / report.usage
            # Some gauges count idle cached blocks, so a high one matters only beside a queue.
            if report.waiting and held_tokens / self.kv_tokens < report.usage - _USAGE_TOLERANCE:
                most = held_tokens / report.usage
        last_least, last_most = self._last_bounds
        self.kv_tokens = max(self.kv_tokens, min(least, last_least))
        self.kv_tokens = min(self.kv_tokens, max(most, last_most))
        self._last_bounds = least, most

    def _has_room(self, report: Report, queued: Sequence[Sent]) -> bool:
        """Whether a request has queued since the previous report although memory is free."""
        if not (queued and report.running) or queued[0].is_new:
            return False
        usage = report.usage or 0
        # After a preemption, any queued request may be the one that the others wait behind.
        largest_usage = max(each.tokens for each in queued) / self.kv_tokens
        return usage + max(largest_usage, usage / report.running) < 1 - _FREE_USAGE

    def _learn_slots(self, report: Report, is_out_of_slots: bool) -> None:
        """A queue that neither memory nor a prefill explains shows the limit on sequences."""
        if is_out_of_slots and self._was_out_of_slots:
            self.slots = max(report.running, self._last_report.running)
        elif self.slots and report.running > self.slots:
            self.slots = report.running if report.waiting else None
        self._was_out_of_slots = is_out_of_slots
        is_below = self.slots and report.running < self.slots and not report.waiting
        self._reports_below_slots = self._reports_below_slots + 1 if is_below else 0
        if self._reports_below_slots >= _SLOTS_EXPIRY_REPORTS:
            self.slots = None

    def _probe_size(self, held_tokens: float, queued: Sequence[Sent]) -> None:
        """Raise the limit while it holds jobs back, until requests queue inside the engine."""
        self._most_held_tokens = max(self._most_held_tokens, held_tokens)
        if queued and held_tokens and self._last_report.waiting:
            first = queued[0]
            if not first.is_new and held_tokens + first.tokens < self._most_held_tokens:
                self._most_held_tokens = held_tokens  # It would have fitted before: a smaller size.
            margin_tokens = max(_PROBE_MARGIN * self._most_held_tokens, first.tokens / 2)
            self.kv_tokens = self._probe_tokens = self._most_held_tokens + margin_tokens
            self._probe_rise = _FIRST_PROBE_RISE
        elif self.has_held_a_job and not queued:
            self._probe_tokens = min(self._probe_tokens * (1 + self._probe_rise), self._most_tokens)
            self._probe_rise = min(1.0, 2 * self._probe_rise)
            self.kv_tokens = max(self.kv_tokens, self._probe_tokens)


def _split(sent: Sequence[Sent], running_sequences: int) -> tuple[list[Sent], list[Sent]]:
    """Guess which requests run and which are queued: those that decode run, and then the oldest."""
    running: list[Sent] = []
    queued: list[Sent] = []
    for each in sorted(sent, key=lambda each: not each.is_decoding):
        if running_sequences <= 0:
            queued.append(each)
        else:  # The engine may run only some of a request's sequences.
            share = min(1, running_sequences / each.sequences)
            running.append(each._replace(tokens=share * each.tokens))
        running_sequences -= each.sequences
    return running, queued
