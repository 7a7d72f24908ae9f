"""The memory that an engine's jobs hold and will hold, as one line over its steps for each."""

import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

from gateway.scheduling.engine.batch import Batch
from gateway.scheduling.engine.cache import PrefixCache
from gateway.scheduling.engine.memory import Memory, Sent
from gateway.scheduling.engine.meter import REVIEW_STEPS
from gateway.scheduling.engine.residency import IDLE_MEMORY_DISCOUNT
from gateway.scheduling.job import Job
from gateway.scheduling.paper.fit import Reservation, peak_tokens

_FOR_EVER = 1e9
_ROUNDING = 1e-6
_AHEAD_SHARE = 1 / 8  # Of the context.


class Holdings(NamedTuple):
    """What one replica holds on an engine, in lines whose step 0 is the present."""

    lines: list[Reservation]
    sequences: int


class _Entry(NamedTuple):
    line: Reservation
    estimate: float  # Of each sequence's output.


class Reservations:
    def __init__(self, memory: Memory, batch: Batch, cache: PrefixCache, optimistic: bool) -> None:
        self.memory = memory
        self._batch = batch
        self._cache = cache
        self._optimistic = optimistic
        self._entries: dict[Job, _Entry] = {}
        self._others: list[Reservation] = []
        self._base = self._slope = self._sum_of_peaks = 0.0

    @property
    def jobs(self) -> Collection[Job]:
        return self._entries.keys()

    @property
    def used_tokens(self) -> float:
        """By all replicas."""
        return self._base + self._slope * self._step + self._cache.shared_tokens

    @property
    def others_tokens(self) -> float:
        return sum(line.use(self._step) for line in self._others)

    @property
    def most_tokens(self) -> float:
        """If every job peaked at once."""
        return self._sum_of_peaks + self._cache.shared_tokens

    def estimate(self, job: Job) -> float:
        return max(self._entries[job].estimate, job.progress.tokens / job.sequences)

    def overflows(self, room_tokens: float) -> bool:
        """Whether the next step needs more."""
        return self.used_tokens + self._slope > room_tokens + _ROUNDING

    def fits(self, job: Job, shared_tokens: int, room_tokens: float) -> bool:
        line, room_tokens = self._entry(job, shared_tokens, 0).line, room_tokens + _ROUNDING
        if self.used_tokens + line.use(self._step) > room_tokens:
            return False
        if self.most_tokens + line.use(line.end) + self._slope * REVIEW_STEPS <= room_tokens:
            return True
        peak = peak_tokens([*self._lines(), line], self._step)
        return peak <= room_tokens - self._cache.shared_tokens

    def draw(self, jobs: Iterable[Job]) -> None:
        """Add their lines, or bring them up to date."""
        for job in jobs:
            if before := self._entries.get(job):
                self._count(before.line, -1)
            entry = self._entry(job, self._cache.shared_by(job), self._batch.produced(job))
            self._entries[job] = entry
            self._count(entry.line, +1)

    def remove(self, job: Job) -> None:
        self._count(self._entries.pop(job).line, -1)
        if not self._entries:
            self._recount()

    def review(self) -> None:
        self._entries = {
            job: self._entry(job, self._cache.shared_by(job), self._batch.produced(job))
            for job in self._entries
        }
        self._recount()

    def sent(self, reported_s: float) -> list[Sent]:
        """To compare with the engine's report."""
        capacity = self.memory.capacity
        sent = [Sent(int(line.slope), line.use(self._step), True) for line in self._others]
        for job, entry in self._entries.items():
            produced = self._batch.produced(job)
            tokens = self._prompt_tokens(job, self._cache.shared_by(job)) + job.sequences * produced
            tokens += -tokens % (capacity.block_tokens * job.sequences)
            begun = job.progress.tokens if job.streamed else produced
            if capacity.up_front_tokens:
                tokens = entry.line.base
            sent.append(Sent(job.sequences, tokens, begun > 0, job.state.started_s >= reported_s))
        return sent

    def holdings(self) -> Holdings:
        lines = [
            Reservation(line.use(self._step), line.slope, line.end - self._step)
            for line in (entry.line for entry in self._entries.values())
        ]
        if shared_tokens := self._cache.shared_tokens:
            lines.append(Reservation(shared_tokens, 0, max(line.end for line in lines)))
        return Holdings(lines, self._batch.sequences)

    def set_others(self, others: Collection[tuple[Holdings, float]]) -> None:
        self._others = [
            Reservation.at(self._step - age_s / self._batch.clock.step_s, *line)
            for holdings, age_s in others
            for line in holdings.lines
        ]
        self._recount()

    @property
    def _step(self) -> float:
        return self._batch.clock.step

    def _lines(self) -> list[Reservation]:
        return [entry.line for entry in self._entries.values()] + self._others

    def _prompt_tokens(self, job: Job, shared_tokens: int) -> int:
        copies = 1 if self.memory.capacity.prefix_caching else job.choices
        return copies * job.prompt_tokens - shared_tokens

    def _entry(self, job: Job, shared_tokens: int, produced: float) -> _Entry:
        capacity = self.memory.capacity
        context = capacity.context_tokens or capacity.kv_tokens
        rest = max(1, context - job.prompt_tokens // job.sequences)
        if capacity.hard or capacity.up_front_tokens:
            return self._flat_entry(job, shared_tokens, produced, rest)
        prompt = self._prompt_tokens(job, shared_tokens)
        if self._optimistic:
            estimate = max(job.forecast.low, job.state.least_output)
        else:
            # Memory kept free for a distant, uncertain peak costs more than a preemption would.
            terms = self._batch.step_time.terms
            refill_steps = self.memory.cache_tokens * terms.prefill_s / terms.base_s
            horizon = max(
                job.forecast.low, int(produced) + int(IDLE_MEMORY_DISCOUNT * refill_steps)
            )
            median = job.forecast.median_after(int(produced))
            estimate = min(median, horizon, job.max_output or rest)
        padding = -(prompt // job.sequences + estimate) % capacity.block_tokens
        kept_back = capacity.kept_back((job.stated_max_output or rest) - estimate)
        held = prompt + job.sequences * (produced + padding + kept_back)
        line = Reservation.at(self._step, held, job.sequences, max(1, estimate - produced))
        return _Entry(line, estimate)

    def _flat_entry(self, job: Job, shared_tokens: int, produced: float, rest: int) -> _Entry:
        capacity = self.memory.capacity
        taken = float(min(job.stated_max_output or rest, rest))
        if capacity.hard and not job.stated_max_output:
            # Some room is kept free ahead of it, and whoever relays it averts an overflow.
            ahead = _AHEAD_SHARE * (capacity.context_tokens or capacity.kv_tokens)
            taken = min(taken, produced + max(ahead, job.forecast.low))
        elif not capacity.hard and taken > (chunk := capacity.up_front_tokens):
            expected = min(taken, job.forecast.median_after(int(produced)))
            taken = chunk * math.ceil(expected / chunk)
        held = self._prompt_tokens(job, shared_tokens) + job.sequences * taken
        return _Entry(Reservation.at(self._step, held, 0, _FOR_EVER), taken)

    def _count(self, line: Reservation, sign: int) -> None:
        self._base += sign * line.base
        self._slope += sign * line.slope
        self._sum_of_peaks += sign * line.use(line.end)

    def _recount(self) -> None:
        """Derive the totals afresh, so that rounding cannot build up."""
        self._base = self._slope = self._sum_of_peaks = 0.0
        for line in self._lines():
            self._count(line, +1)
