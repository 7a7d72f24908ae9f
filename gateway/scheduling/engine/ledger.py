"""One engine as the scheduler sees it: its memory, its prefix cache and its time.

Only `hold` and `release` change what is counted. Nothing that runs expires on a timer.
"""

import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

from gateway.scheduling.engine.batch import Batch
from gateway.scheduling.engine.cache import PrefixCache
from gateway.scheduling.engine.capacity import Capacity
from gateway.scheduling.engine.hits import HitRate
from gateway.scheduling.engine.memory import Memory, Report, Sent
from gateway.scheduling.engine.meter import REVIEW_STEPS
from gateway.scheduling.engine.residency import REFILLS, Residency
from gateway.scheduling.engine.steptime import Terms
from gateway.scheduling.job import Job, Wait
from gateway.scheduling.paper.fit import Reservation, peak_tokens

_FOR_EVER = 1e9
_ROUNDING = 1e-6
_REPORT_MEMORY = 60


class Holdings(NamedTuple):
    """What one replica holds on an engine, in lines whose step 0 is the present."""

    lines: list[Reservation]
    sequences: int


class _Entry(NamedTuple):
    line: Reservation
    estimate: float  # Of each sequence's output.


class Ledger:
    def __init__(
        self, name: str, capacity: Capacity, optimistic: bool = False, known: Terms | None = None
    ) -> None:
        self.name = name
        self.memory = Memory(capacity)
        self.open = True
        self.refused_routes: Collection[str] = ()
        self.share = 1.0  # Below 1 while other replicas' holdings cannot be seen.
        self.batch = Batch(known)
        self.step_time = self.batch.step_time
        self.cache = PrefixCache()
        self.step = 0.0
        self.changes = 0
        self.prompt_tokens = self.cached_tokens = 0  # Of all admissions, as believed.
        self._optimistic = optimistic
        self._entries: dict[Job, _Entry] = {}
        self._others: list[Reservation] = []
        self._other_sequences = 0
        self._reviewed_step = self._now_s = 0.0
        self._base = self._slope = self._sum_of_peaks = 0.0
        self._hit_rate = HitRate()
        self._residency = Residency(self.cache, self.step_time)
        self._reported = self._unseen = 0.0  # Sequences in recent reports; and of other clients.

    @property
    def step_s(self) -> float:
        """As measured lately, with the prompts computed in between."""
        return self.batch.clock.step_s

    @property
    def full_step_s(self) -> float:
        """What a step would take if the engine's memory or its slots were full."""
        taken = max(self.used_tokens / max(1, self.budget_tokens), self.sequences / self.slots)
        return self.batch.step_s_at(1 / taken) if 0 < taken < 1 else self.step_s

    @property
    def sequences(self) -> int:
        """Of all replicas."""
        return self.batch.sequences + self._other_sequences

    @property
    def capacity(self) -> Capacity:
        """As stated. `memory` has what was learned."""
        return self.memory.capacity

    @capacity.setter
    def capacity(self, capacity: Capacity) -> None:
        if capacity != self.capacity:
            self.memory = Memory(capacity)

    @property
    def jobs(self) -> Collection[Job]:
        return self._entries.keys()

    @property
    def used_tokens(self) -> float:
        """By all replicas."""
        return self._base + self._slope * self.step + self.cache.shared_tokens

    @property
    def own_tokens(self) -> float:
        return max(0.0, self.used_tokens - sum(line.use(self.step) for line in self._others))

    @property
    def budget_tokens(self) -> float:
        """What the sequences now on the engine may hold."""
        return self.memory.room(self.sequences, self.share)

    @property
    def slots(self) -> int:
        """How many sequences the engine runs at once, as far as is known."""
        return min(self.capacity.max_sequences, self.memory.slots or 1 << 30)

    @property
    def load(self) -> float:
        """The share that is taken, by running jobs and by sessions between two turns."""
        tokens = self.used_tokens + self.memory.sequence_tokens * self.sequences
        tokens += self.cache.resident_tokens(self._now_s)
        return tokens / self.memory.room(0) + self.sequences / self.capacity.max_sequences

    @property
    def resident_sessions(self) -> int:
        turns = sum(job.state.history_tokens > 0 for job in self._entries)
        return turns + len(self.cache.resident(self._now_s))

    @property
    def has_unseen_clients(self) -> bool:
        """Whether much of its work comes from elsewhere, as from replicas with no Redis."""
        return self.share == 1 and self._unseen > 1 + self._reported / 4

    def advance(self, now_s: float) -> None:
        self.batch.advance(now_s)
        self.step, self._now_s = self.batch.clock.step, now_s
        if self.step - self._reviewed_step >= REVIEW_STEPS:
            self._review()

    def suits(self, job: Job) -> bool:
        """Whether the engine is large enough for the job when it has nothing else to do."""
        context = self.capacity.context_tokens
        if context and job.prompt_tokens > context * job.sequences:
            return False
        size = max(self.capacity.kv_tokens, self.memory.room(job.sequences))
        return job.prompt_tokens + job.sequences * job.forecast.median <= size

    def obstacle(self, job: Job, waiting: float = math.inf) -> Wait | None:
        """What it lacks for the job, while so many wait for it. An idle engine takes any."""
        if not self.sequences:
            return None
        if self.sequences + job.sequences > self.memory.max_sequences * self.share:
            return Wait.SLOTS
        cached, shared = self.cache.match(job)
        if self.batch.is_too_crowded_for(job, cached, max(1, waiting)):
            return Wait.STEP_TIME
        if self.batch.prefill_is_full(job, cached, self.capacity.max_prefill_tokens):
            return Wait.PREFILL
        return None if self._has_memory(job, shared) else Wait.MEMORY

    def has_a_place(self, job: Job) -> bool:
        """Whether the job would leave every resident session its context."""
        return not self._residency.is_full_for(job, self.memory, self._idle_room, self._now_s)

    def worth_keeping_s(self, job: Job) -> float:
        return self._residency.worth_keeping_s(job, self.memory)

    def spare(self) -> tuple[int, int]:
        """The tokens and sequences that would be left even if every request peaked at once."""
        tokens = self.budget_tokens - self._sum_of_peaks - self.cache.shared_tokens
        return int(tokens), self.capacity.max_sequences - self.sequences

    def has_ample_room(self, tokens: int) -> bool:
        return not self.capacity.hard and self.spare()[0] - tokens > self.budget_tokens / 2

    def hold(self, job: Job) -> int:
        """Return how many of its prompt's tokens should be cached."""
        cached = self._note_prompt(job)
        self.batch.add(job, cached)
        self._entries[job] = _Entry(Reservation(0, 0, 0), 0)
        self.changes += 1
        self._redraw([job, *(self.cache.hold(job) if self.capacity.prefix_caching else ())])
        self.cache.trim(self._idle_room)
        return cached

    def release(self, job: Job, output_tokens: int | None = None, lease_s: float = 0.0) -> None:
        """`output_tokens`, for each sequence, marks a whole answer."""
        self.batch.remove(job, output_tokens)
        self._count(self._entries.pop(job).line, -1)
        self.changes += 1
        until_s = self._now_s + lease_s
        self._redraw(self.cache.release(job, job.sequences * (output_tokens or 0), until_s))
        if not self._entries:
            self._recount()
        self.cache.trim(self._idle_room)

    def other_started(self, job: Job) -> None:
        """Another replica has sent a job. Its memory comes with `set_others`."""
        self.batch.meter.note_prompt(self.batch.prompt_work(job, self._note_prompt(job)))
        self.cache.forget(job)

    def other_ended(self, job: Job, output_tokens: int, lease_s: float) -> None:
        if self.capacity.prefix_caching:
            self.cache.hold(job)
            self.cache.release(job, output_tokens, self._now_s + lease_s)
            self.cache.trim(self._idle_room)

    def overflows(self) -> bool:
        """Whether the next step needs more than the engine has."""
        return self.used_tokens + self._slope > self.budget_tokens + _ROUNDING

    def estimate(self, job: Job) -> float:
        return max(self._entries[job].estimate, job.progress.tokens / job.sequences)

    def observe(self, report: Report | None, now_s: float) -> None:
        self.advance(now_s)
        sent = [Sent(int(line.slope), line.use(self.step), True) for line in self._others]
        for job in self._entries:
            produced = self.batch.produced(job)
            tokens = self._prompt_tokens(job, self.cache.shared_by(job)) + job.sequences * produced
            begun = job.progress.tokens if job.streamed else produced
            sent.append(Sent(job.sequences, tokens, begun > 0, job.state.number))
        self.memory.observe(report, sent, self.cache.shared_tokens)
        if report:
            self.batch.meter.note_queue(report.running, report.waiting + report.deferred, now_s)
            size = self.memory.cache_tokens
            self._hit_rate.observe(report, self.prompt_tokens, self.cached_tokens, size)
            inside, kept = report.running + report.waiting, 1 - 1 / _REPORT_MEMORY
            self._reported = self._reported * kept + inside
            self._unseen = self._unseen * kept + inside - self.sequences

    def holdings(self) -> Holdings:
        lines = [
            Reservation(line.use(self.step), line.slope, line.end - self.step)
            for line in (entry.line for entry in self._entries.values())
        ]
        if self.cache.shared_tokens:
            lines.append(Reservation(self.cache.shared_tokens, 0, max(line.end for line in lines)))
        return Holdings(lines, self.batch.sequences)

    def set_others(self, others: Collection[tuple[Holdings, float]]) -> None:
        """Count what other replicas hold. Each holding comes with its age in seconds."""
        self._others = [
            Reservation.at(self.step - age_s / self.step_s, *line)
            for holdings, age_s in others
            for line in holdings.lines
        ]
        self._other_sequences = sum(holdings.sequences for holdings, _ in others)
        self._recount()
        self.batch.set_others(self._other_sequences, self.used_tokens - self.own_tokens)

    @property
    def _idle_room(self) -> float:
        size = min(self.budget_tokens, self.memory.cache_tokens)
        return size * self._hit_rate.scale - self.used_tokens

    def _note_prompt(self, job: Job) -> int:
        cached = self.cache.match(job)[0]
        self.prompt_tokens += job.prompt_tokens
        self.cached_tokens += cached
        self._residency.note_turn(job, self.memory, self._now_s)
        return cached

    def _has_memory(self, job: Job, shared_tokens: int) -> bool:
        line = self._entry(job, shared_tokens, 0).line
        room = self.memory.room(self.sequences + job.sequences, self.share) + _ROUNDING
        if self.used_tokens + line.use(self.step) > room:
            return False
        room -= self.cache.shared_tokens
        if self._sum_of_peaks + line.use(line.end) + self._slope * REVIEW_STEPS <= room:
            return True
        return peak_tokens([*self._lines(), line], self.step) <= room

    def _lines(self) -> list[Reservation]:
        return [entry.line for entry in self._entries.values()] + self._others

    def _prompt_tokens(self, job: Job, shared_tokens: int) -> int:
        copies = 1 if self.capacity.prefix_caching else job.choices
        return copies * job.prompt_tokens - shared_tokens

    def _entry(self, job: Job, shared_tokens: int, produced: float) -> _Entry:
        capacity = self.capacity
        context = capacity.context_tokens or capacity.kv_tokens
        rest = max(1, context - job.prompt_tokens // job.sequences)
        prompt = self._prompt_tokens(job, shared_tokens)
        if capacity.hard or capacity.up_front_tokens:
            most = min(job.stated_max_output or rest, rest)
            taken = most if capacity.hard else min(most, max(produced, capacity.up_front_tokens))
            return _Entry(
                Reservation.at(self.step, prompt + job.sequences * taken, 0, _FOR_EVER), taken
            )
        if self._optimistic:
            estimate = max(job.forecast.low, job.state.least_output)
        else:
            # Memory kept free for a distant, uncertain peak costs more than a preemption would.
            terms = self.step_time.terms
            steps = int(REFILLS * self.memory.cache_tokens * terms.prefill_s / terms.base_s)
            horizon = max(job.forecast.low, int(produced) + steps)
            median = job.forecast.median_after(int(produced))
            estimate = min(median, horizon, job.max_output or rest)
        padding = -(prompt // job.sequences + estimate) % capacity.block_tokens
        kept_back = capacity.kept_back((job.stated_max_output or rest) - estimate)
        held = prompt + job.sequences * (produced + padding + kept_back)
        line = Reservation.at(self.step, held, job.sequences, max(1, estimate - produced))
        return _Entry(line, estimate)

    def _redraw(self, jobs: Iterable[Job]) -> None:
        for job in jobs:
            self._count(self._entries[job].line, -1)
            entry = self._entry(job, self.cache.shared_by(job), self.batch.produced(job))
            self._entries[job] = entry
            self._count(entry.line, +1)

    def _review(self) -> None:
        """Bring every line up to date."""
        self.batch.review()
        self._entries = {
            job: self._entry(job, self.cache.shared_by(job), self.batch.produced(job))
            for job in self._entries
        }
        self._reviewed_step = self.step
        self._recount()
        self.cache.trim(self._idle_room)

    def _count(self, line: Reservation, sign: int) -> None:
        self._base += sign * line.base
        self._slope += sign * line.slope
        self._sum_of_peaks += sign * line.use(line.end)

    def _recount(self) -> None:
        """Derive the totals afresh, so that rounding cannot build up."""
        self._base = self._slope = self._sum_of_peaks = 0.0
        for line in self._lines():
            self._count(line, +1)
