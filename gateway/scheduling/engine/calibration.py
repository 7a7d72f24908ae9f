"""Learns how many KV tokens and sequences an engine really holds, from its reports.

What an engine states is only a first guess. For hybrid and sliding-window models it can be wrong
by tens of times, and most engines do not state their limit on sequences at all. A guess changes
only when two reports in a row refute it, since any one report may be late.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

# Our count of KV tokens and the engine's KV usage metric may differ by this share of the cache
# before we change our estimate of its capacity.
_USAGE_TOLERANCE = 0.03
# With this share of the cache still free, a queue inside the engine is not for memory.
_FREE_USAGE = 0.05
# We exceed the inferred `max_num_seqs` by this fraction, to find out whether the real limit is
# higher.
_EXTRA_SLOTS_SHARE = 0.05
# An inferred `max_num_seqs` is forgotten after this many scrapes in a row show fewer sequences
# running, because a spell of very slow steps can look like such a limit.
_SLOTS_EXPIRY_REPORTS = 16
# On an engine with no KV usage metric, we admit this share more KV tokens than are known to fit, so
# that the engine stays full.
_TRIAL_MARGIN = 0.02
# After we cut the KV budget because requests queued inside an engine, we raise it again by
# this share. The share doubles with each scrape that shows no queue.
_FIRST_TRIAL_RISE = 0.001
# TGI may or may not share the KV of common prefixes. So the running requests' full context lengths
# may add up to at most this multiple of the most that it has been seen to run.
_UNSHARED_GROWTH = 2


@dataclass(frozen=True, slots=True)
class Capacity:
    """What an engine or its operator says that it can hold, and how it allocates KV tokens."""

    kv_tokens: int
    block_tokens: int = 1
    max_sequences: int = 1024
    # The operator's limit on the prompt tokens that wait for prefill inside the engine.
    max_prefill_tokens: int | None = None
    context_tokens: int | None = None  # The longest sequence: vLLM's `max_model_len`.
    prefix_caching: bool = False
    up_front_tokens: int = 0  # TGI and TensorRT-LLM allocate output early, in chunks of this size.
    # A lower bound on the KV capacity. If the real one is unknown, our budget starts here.
    min_kv_tokens: int | None = None
    overflow_is_fatal: bool = False  # llama.cpp fails all running requests instead of preempting.
    # True if the backend reports no KV capacity, or is a router whose metrics cover only one of its
    # engines.
    size_unknown: bool = False
    is_configured: bool = False  # The operator set `kv_tokens`, so we never use more.
    # SGLang reserves KV for this share of the tokens that a request's `max_tokens` still allows.
    kept_back_share: float = 0.0
    # The most KV tokens that SGLang reserves for one sequence's future output.
    most_kept_back_tokens: float = 0.0


class Report(NamedTuple):
    """One scrape of an engine's metrics, with the requests that bypassed this gateway taken out."""

    running: int
    waiting: int  # Queued inside the engine for memory, a slot or their turn to prefill.
    usage: float | None = None  # The share of the KV cache in use, if the engine has that gauge.
    # Requests that are queued in the engine for something other than memory, a slot or prefill,
    # such as a LoRA adapter. They do not block other requests.
    deferred: int = 0


class Sent(NamedTuple):
    """Our own account of one request on an engine, to compare with the engine's metrics."""

    sequences: int
    tokens: float  # The KV tokens that it holds once it runs, without any shared prefix.
    is_decoding: bool
    is_new: bool = False  # True if the request was sent after the previous scrape of the metrics.
    prompt_tokens: float = 0  # The request's whole prompt, any shared prefix included.


class Calibration:
    """The best estimate of one engine's KV size and slots. It never exceeds a configured budget."""

    def __init__(self, capacity: Capacity) -> None:
        self.capacity = capacity
        # The estimated KV capacity. On hybrid models it depends on the lengths of recent requests.
        self.kv_tokens = float(capacity.kv_tokens)
        self.slots: int | None = None  # None until a queue has shown a limit on sequences.
        # True if our KV budget has kept a job waiting since the last scrape of the metrics.
        self.job_waited_for_memory = False
        self._most_tokens = capacity.kv_tokens if capacity.is_configured else math.inf
        self._last_report = Report(0, 0)
        # The lower and upper bounds on the KV capacity that the previous scrape implied.
        self._last_bounds = 0.0, math.inf
        self._was_out_of_slots = False
        self._reports_below_slots = 0
        # Engines such as TGI report no KV usage. We find their capacity by raising this trial KV
        # budget until requests queue inside the engine.
        self._trial_tokens = math.inf
        if capacity.up_front_tokens:
            self._trial_tokens = capacity.min_kv_tokens or capacity.kv_tokens
        self._trial_rise = 1.0
        self._most_held_tokens = self._most_context_tokens = 0.0

    @property
    def cache_tokens(self) -> float:
        """The estimated KV capacity in tokens, capped at the operator's budget if there is one."""
        return min(self.kv_tokens, self._most_tokens)

    @property
    def budget_tokens(self) -> float:
        """The KV tokens that running requests may hold.

        This is the cache's size, or less while we are still searching for an unknown size.
        """
        return min(self.cache_tokens, self._trial_tokens)

    @property
    def max_context_tokens(self) -> float:
        """A cap on the summed context lengths of the running requests.

        It is finite only for engines with no KV usage metric, where we cannot tell whether requests
        with a common prefix share its KV.
        """
        return max(self._trial_tokens, _UNSHARED_GROWTH * self._most_context_tokens)

    @property
    def known_slots(self) -> int:
        """The engine's `max_num_seqs`: as we inferred it, or else as reported or configured."""
        return min(self.slots or self.capacity.max_sequences, self.capacity.max_sequences)

    @property
    def max_sequences(self) -> int:
        """The most sequences that we may have open on the engine.

        Sequences that are queued there for a LoRA adapter take no slot, so they raise this limit.
        """
        if not self.slots:
            return self.capacity.max_sequences
        limit = math.ceil(self.slots * (1 + _EXTRA_SLOTS_SHARE)) + 1 + self._last_report.deferred
        return min(limit, self.capacity.max_sequences)

    def observe(self, report: Report | None, sent: Sequence[Sent], shared_tokens: float) -> None:
        """Update the estimates of KV size and slots from one scrape of the engine's metrics.

        `sent` has our requests on the engine, oldest first. `shared_tokens` is the number of prefix
        tokens that several of them hold together.
        """
        report = report or Report(0, 0)
        running, queued = _split(sent, report.running)
        held_tokens = shared_tokens + sum(each.tokens for each in running) if running else 0
        if not report.waiting:
            queued = []
        if self.capacity.up_front_tokens:
            self._search_for_size(held_tokens, queued)
            context_tokens = sum(each.prompt_tokens for each in (running if queued else sent))
            self._most_context_tokens = max(self._most_context_tokens, context_tokens)
        elif report.usage is not None and not self.capacity.overflow_is_fatal:
            prefill_tokens = sum(each.tokens for each in running if not each.is_decoding)
            self._learn_size(report, held_tokens, prefill_tokens)
            self._learn_slots(
                report, not prefill_tokens and self._queues_beside_free_memory(report, queued)
            )
        else:
            self.slots, self._last_bounds = None, (0.0, math.inf)
        self._last_report, self.job_waited_for_memory = report, False

    def _learn_size(self, report: Report, held_tokens: float, prefill_tokens: float) -> None:
        """Estimate the KV capacity as the tokens of running requests over the KV usage metric."""
        least, most = 0.0, math.inf
        if held_tokens and report.usage:
            # A prompt takes its memory only as it is prefilled, so it may not count yet.
            if (held_tokens - prefill_tokens) / self.kv_tokens > report.usage + _USAGE_TOLERANCE:
                least = (held_tokens - prefill_tokens) / report.usage
            # Some engines count evictable cached blocks as used. So believe a KV usage that is
            # higher than we expect only while requests are also queued.
            if report.waiting and held_tokens / self.kv_tokens < report.usage - _USAGE_TOLERANCE:
                most = held_tokens / report.usage
        last_least, last_most = self._last_bounds
        self.kv_tokens = max(self.kv_tokens, min(least, last_least))
        self.kv_tokens = min(self.kv_tokens, max(most, last_most))
        self._last_bounds = least, most

    def _queues_beside_free_memory(self, report: Report, queued: Sequence[Sent]) -> bool:
        """Whether a request has queued in the engine since the last scrape, with KV to spare."""
        if not (queued and report.running) or queued[0].is_new:
            return False
        usage = report.usage or 0
        # We cannot tell which request heads the engine's queue. So test whether a lack of memory
        # explains the queue by using the largest one.
        largest_usage = max(each.tokens for each in queued) / self.kv_tokens
        return usage + max(largest_usage, usage / report.running) < 1 - _FREE_USAGE

    def _learn_slots(self, report: Report, is_out_of_slots: bool) -> None:
        """Infer `max_num_seqs` when requests queue in the engine with KV free and no prefill."""
        if is_out_of_slots and self._was_out_of_slots:
            self.slots = max(report.running, self._last_report.running)
        elif self.slots and report.running > self.slots:
            self.slots = report.running if report.waiting else None
        self._was_out_of_slots = is_out_of_slots
        is_below = self.slots and report.running < self.slots and not report.waiting
        self._reports_below_slots = self._reports_below_slots + 1 if is_below else 0
        if self._reports_below_slots >= _SLOTS_EXPIRY_REPORTS:
            self.slots = None

    def _search_for_size(self, held_tokens: float, queued: Sequence[Sent]) -> None:
        """Find the KV size of an engine that has no usage metric.

        Raise our KV budget while it keeps jobs waiting, and cut it when the engine itself queues.
        """
        self._most_held_tokens = max(self._most_held_tokens, held_tokens)
        if queued and held_tokens and self._last_report.waiting:
            first = queued[0]
            if not first.is_new and held_tokens + first.tokens < self._most_held_tokens:
                # The engine is queueing at a load that used to fit, so lower our estimate of its
                # size.
                self._most_held_tokens = held_tokens
            margin_tokens = max(_TRIAL_MARGIN * self._most_held_tokens, first.tokens / 2)
            self.kv_tokens = self._trial_tokens = self._most_held_tokens + margin_tokens
            self._trial_rise = _FIRST_TRIAL_RISE
        elif self.job_waited_for_memory and not queued:
            self._trial_tokens = min(self._trial_tokens * (1 + self._trial_rise), self._most_tokens)
            self._trial_rise = min(1.0, 2 * self._trial_rise)
            self.kv_tokens = max(self.kv_tokens, self._trial_tokens)


def _split(sent: Sequence[Sent], running_sequences: int) -> tuple[list[Sent], list[Sent]]:
    """Guess which of our requests the engine runs, and which it has queued.

    Decoding requests count as running. The oldest of the others are added to them, until there are
    `running_sequences`.
    """
    running: list[Sent] = []
    queued: list[Sent] = []
    for each in sorted(sent, key=lambda each: not each.is_decoding):
        if running_sequences <= 0:
            queued.append(each)
        else:  # A request with several sequences can be partly running and partly queued.
            share = min(1, running_sequences / each.sequences)
            running.append(each._replace(tokens=share * each.tokens))
        running_sequences -= each.sequences
    return running, queued
