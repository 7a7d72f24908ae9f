"""What an engine's memory really holds, learned from its gauge and its queue.

    share of the cache in use = (tokens + sequence_tokens * sequences) / size_tokens

The stated size, with no fixed part, is the first guess. A guess stands until two reports in a row
refute it the same way: the cache is emptier than it allows, or fuller while requests queue. Reports
may be late, frozen or absent, and may show traffic that went around the gateway.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gateway.scheduling.engine.allocation import Allocation
from gateway.scheduling.engine.capacity import Capacity

_TOLERANCE = 0.05  # How far a ledger and a gauge may differ, with neither wrong.
_KEPT_REPORTS = 16
_KEPT = 1 - 1 / _KEPT_REPORTS
_MOST_FOREIGN = 0.5  # Of the cache. Traffic around the gateway must not starve what goes through.


class Report(NamedTuple):
    running: int
    waiting: int  # For memory, a slot or their turn to be computed.
    usage: float | None = None  # The share of the cache in use.
    deferred: int = 0  # Waiting for something else, such as an adapter. Others may pass them.
    prefix_queries: int | None = None  # A counter, which shows that the page is alive.
    held_tokens: int | None = None  # Where no share is known. It shows that the page is alive.


class Sent(NamedTuple):
    """A request on the engine."""

    sequences: int
    tokens: float  # Its prompt and its output so far, without what it shares.
    begun: bool  # Whether its prompt has been computed.
    number: int = -1  # The same from one report to the next.
    saved_tokens: float = 0.0  # What it shares.


class _Moment(NamedTuple):
    sent: Sequence[Sent]
    shared_tokens: float
    sequences: int


class _Reading(NamedTuple):
    sequences: int
    least_tokens: float
    most_tokens: float
    usage: float


class Memory:
    def __init__(self, capacity: Capacity) -> None:
        self.capacity = capacity
        self.size_tokens = float(capacity.kv_tokens)
        self.sequence_tokens = 0.0
        self.learned_tokens = capacity.kv_tokens  # Without the fixed parts of recent requests.
        self.slots: int | None = None  # Kept until it is disproved, or long not reached.
        self.allocation = Allocation(capacity.first_tokens or capacity.kv_tokens)
        self._readings: deque[_Reading] = deque(maxlen=_KEPT_REPORTS)
        self._past: deque[_Moment] = deque(maxlen=2)  # The newest first.
        self._last = Report(0, 0)
        self._first_seen = _Moment((), 0, 0)  # When the last report first came.
        self._reports_below_slots = 0
        self._doubt = 0  # The last report's: 1 if the cache seemed larger, -1 if smaller.
        self._foreign_share = self._excess = 0.0
        self._refuted = self._was_stuck = False

    def room(self, sequences: float, share: float = 1.0) -> float:
        """The tokens that so many sequences may hold.

        A replica that cannot see the others has a `share`, and reports would count them again.
        """
        size = self.size_tokens * (share if share < 1 else 1 - self._foreign_share)
        room = size - self.sequence_tokens * sequences
        return min(room, self.capacity.kv_tokens * share) if self.capacity.capped else room

    @property
    def cache_tokens(self) -> float:
        """How many tokens of requests like the recent ones there is room for."""
        return min(self.learned_tokens, self.room(0))

    @property
    def foreign_tokens(self) -> float:
        """What traffic that went around the gateway holds."""
        return self._foreign_share * self.learned_tokens

    @property
    def max_sequences(self) -> int:
        """A few more than the slots, which keeps them full and lets the engine show more."""
        limit = math.ceil(self.slots * (1 + _TOLERANCE)) + 1 if self.slots else math.inf
        return int(min(self.capacity.max_sequences, limit + self._last.deferred))

    def observe(self, report: Report | None, sent: Sequence[Sent], shared_tokens: float) -> None:
        """`sent` is in order of admission. `shared_tokens` are held once for several of them."""
        moment = _Moment(sent, shared_tokens, sum(each.sequences for each in sent))
        if self.capacity.up_front_tokens:
            self._observe_queue(report or Report(0, 0), moment)
            return
        if report is None or report.usage is None or self.capacity.hard:
            self._foreign_share = self._excess = self._doubt = 0
            self.slots = None
            return
        last, self._last = self._last, report
        self._past.appendleft(moment)
        self._age_slots(report)
        if report != last:  # The very first may have been frozen all along.
            self._first_seen = moment if len(self._past) > 1 else self._first_seen
        elif not (self._doubt > 0 and _alike(moment, self._first_seen)):
            # A frozen page says nothing new, and what it said grows old.
            self._foreign_share *= _KEPT
            return
        inside = report.running + report.waiting + report.deferred
        then, before = self._past[0], self._past[-1]
        running, waiting = _split(then.sent, report.running)
        reading = self._read(running, then.shared_tokens, report.usage)
        fixed = self.sequence_tokens * reading.sequences
        least = (reading.least_tokens + fixed) / self.size_tokens
        most = (reading.most_tokens + fixed) / self.size_tokens

        # The report was made between those two moments.
        foreign_sequences = max(0, inside - max(then.sequences, before.sequences))
        excess = min(max(0.0, report.usage - most), _MOST_FOREIGN) if foreign_sequences else 0.0
        self._foreign_share, self._excess = min(excess, self._excess), excess
        self._count_slots(report, last, self._stuck(report, running, waiting, before))
        if not (reading.sequences and reading.most_tokens and report.usage):
            return

        doubt, noise = 0, self._noise() * report.usage
        # A size that was learned gives way sooner, or it could stay just short of the truth.
        if report.usage + noise < least - _TOLERANCE * max(0, 1 - least * self._refuted):
            doubt = 1
        elif (
            report.usage - noise - excess > most + _TOLERANCE and report.waiting > foreign_sequences
        ):
            doubt = -1
        if doubt or not foreign_sequences:
            self._readings.append(reading._replace(usage=report.usage - excess))
        if doubt and doubt == self._doubt:
            self._refit()
        self._doubt = doubt

    def _observe_queue(self, report: Report, now: _Moment) -> None:
        last, self._last, before = self._last, report, self._first_seen
        if report != last:
            self._first_seen = before = now
        running, waiting = _split(now.sent, report.running)
        # A page that stays the same while requests come and go is frozen.
        if not report.waiting or _numbers(now) != _numbers(before):
            waiting = []
        tokens = now.shared_tokens + sum(each.tokens for each in running)
        saved_tokens = sum(each.saved_tokens for each in running) - now.shared_tokens
        queue = [(each.number, each.tokens, each.saved_tokens) for each in waiting]
        self.allocation.observe(tokens if running else 0, saved_tokens if running else 0, queue)
        if self.allocation.was_full:
            self.learned_tokens = max(1, round(self.allocation.once.held_tokens))
        if self.allocation.was_full or self.allocation.once.tokens > self.size_tokens:
            self.size_tokens = self.allocation.once.tokens

    def _read(self, running: Sequence[Sent], shared_tokens: float, usage: float) -> _Reading:
        block = self.capacity.block_tokens
        held = [
            each.tokens + -each.tokens % (block * each.sequences or 1)  # In whole blocks.
            for each in running
        ]
        # Prompts are computed in turn, and take their memory as they are.
        partial = held[-1] if running and not running[-1].begun else 0
        tokens, sequences = shared_tokens + sum(held), sum(each.sequences for each in running)
        return _Reading(sequences, tokens - partial, tokens, usage)

    def _noise(self) -> float:
        """How much the guess's relative error jumps between reports, as it does with late ones."""
        if len(self._readings) < 3:
            return math.sqrt(_TOLERANCE)  # Until that is known, only a gross error counts.
        sequences, _, most, usage = np.array(self._readings).T
        errors = np.log((most + self.sequence_tokens * sequences) / usage)
        return float(np.median(abs(np.diff(errors))))

    def _refit(self) -> None:
        """Usage against length, for one sequence, is a line. The last reading sets its height."""
        sequences, least, most, usage = np.array(self._readings).T
        length, cost = (least + most) / 2 / sequences, usage / sequences
        weights = 1 / (cost * (_TOLERANCE + 1 - least / most)) ** 2
        mean_length, mean_cost = (np.average(each, weights=weights) for each in (length, cost))
        steepest, spread = mean_cost / mean_length, length - mean_length
        # Lengths that hardly differ cannot tell the two parts apart, so the slope then stays.
        stiffness = (_TOLERANCE * mean_length) ** 2
        rise = np.average(spread * (cost - mean_cost), weights=weights)
        rise += stiffness * min(1 / self.size_tokens, steepest)
        slope = rise / (np.average(spread**2, weights=weights) + stiffness)
        slope = np.clip(slope, _TOLERANCE * steepest, steepest)
        self.sequence_tokens = max(0.0, float(mean_cost / slope - mean_length))
        self.size_tokens = float((length[-1] + self.sequence_tokens) / cost[-1])
        self.learned_tokens, self._refuted = max(1, round(length[-1] / cost[-1])), True

    def _stuck(
        self, report: Report, running: list[Sent], waiting: list[Sent], before: _Moment
    ) -> bool:
        """Whether a request has waited since the report before, with memory and time to spare."""
        if not (report.waiting and running and waiting):
            return False
        assert report.usage is not None
        needed = (max(each.tokens for each in waiting) + self.sequence_tokens) / self.size_tokens
        return (
            report.usage + max(needed, report.usage / report.running) < 1 - _TOLERANCE
            and all(each.begun for each in running)
            and any(each.number == waiting[0].number for each in before.sent)
        )

    def _age_slots(self, report: Report) -> None:
        """A spell of very slow steps looks like a limit, and only a busy engine could refute it."""
        below = self.slots and report.running < self.slots and not report.waiting
        self._reports_below_slots = self._reports_below_slots + 1 if below else 0
        if self._reports_below_slots >= _KEPT_REPORTS:
            self.slots = None

    def _count_slots(self, report: Report, last: Report, stuck: bool) -> None:
        if stuck and self._was_stuck:
            self.slots = max(report.running, last.running)
        elif self.slots and report.running > self.slots:
            self.slots = report.running if report.waiting else None
        self._was_stuck = stuck


def _numbers(moment: _Moment) -> set[int]:
    return {each.number for each in moment.sent}


def _alike(one: _Moment, other: _Moment) -> bool:
    """Whether the engine would report both the same, as with requests of one size."""
    first, second = (sum(each.tokens for each in moment.sent) for moment in (one, other))
    return one.sequences == other.sequences and math.isclose(first, second, rel_tol=_TOLERANCE)


def _split(sent: Sequence[Sent], sequences: int) -> tuple[list[Sent], list[Sent]]:
    """Into the requests that run, which are those that have begun and then the oldest; and not."""
    running: list[Sent] = []
    ordered = sorted(sent, key=lambda each: not each.begun)
    for each in ordered:
        if sequences <= 0:
            break
        if each.sequences > sequences:
            each = Sent(sequences, each.tokens * sequences / each.sequences, each.begun)
        running.append(each)
        sequences -= each.sequences
    return running, ordered[len(running) :]
