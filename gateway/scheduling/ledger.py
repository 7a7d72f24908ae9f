"""One engine's running jobs, and whether another fits.

Only `hold` and `release` change what is counted. Nothing expires on a timer.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from gateway.scheduling.capacity import Capacity
from gateway.scheduling.fit import Line, peak_tokens
from gateway.scheduling.job import Job, Progress
from gateway.scheduling.memory import Memory, Report, Sent
from gateway.scheduling.pace import Pace
from gateway.scheduling.prefixes import Prefixes

_REVIEW_STEPS = 8
_LATE_FIRST_TOKEN_STEPS = 16  # After this a silent stream is taken to be buffered, not prefilling.
_UNSEEN_OVERRUN = 3  # An unstreamed job is not assumed to pass this multiple of its interval.
_FOR_EVER = 1e9
# Memory kept free for a distant, uncertain peak costs more than the preemption that it may avoid.
_HORIZON_STEPS = 512
_ROUNDING = 1e-6


class Holdings(NamedTuple):
    """What one replica holds on an engine, in lines whose step 0 is the present."""

    lines: list[Line]
    sequences: int


@dataclass(slots=True)
class _Entry:
    line: Line
    admitted_s: float
    first_step: float  # When its prefill should be over.
    produced: float = 0.0  # For each sequence, at the last review.
    estimate: float = 0.0


class Ledger:
    def __init__(
        self, name: str, capacity: Capacity, optimistic: bool = False, pace: Pace | None = None
    ) -> None:
        self.name = name
        self.memory = Memory(capacity)
        self.open = True
        self.refused_routes: Collection[str] = ()
        self.share = 1.0  # Below 1 while other replicas' holdings cannot be seen.
        self.pace = pace or Pace()
        self.prefixes = Prefixes()
        self.step = 0.0
        self.sequences = 0
        self.changes = 0
        self._optimistic = optimistic
        self._entries: dict[Job, _Entry] = {}
        self._prefilling: dict[Job, int] = {}
        self._prefilled_step = 0.0
        self._others: list[Line] = []
        self._other_sequences = 0
        self._reviewed_step = self._reviewed_s = 0.0
        self._base = self._slope = self._sum_of_peaks = 0.0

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
        return self._base + self._slope * self.step + self.prefixes.shared_tokens

    @property
    def own_tokens(self) -> float:
        return max(0.0, self.used_tokens - sum(line.use(self.step) for line in self._others))

    @property
    def budget_tokens(self) -> float:
        """What the sequences now on the engine may hold."""
        return self.memory.room(self.sequences + self._other_sequences, self.share)

    @property
    def slots(self) -> int:
        """How many sequences the engine runs at once, as far as is known."""
        return min(self.capacity.max_sequences, self.memory.slots or 1 << 30)

    @property
    def load(self) -> float:
        sequences = self.sequences + self._other_sequences
        tokens = self.used_tokens + self.memory.sequence_tokens * sequences
        return tokens / self.memory.room(0) + sequences / self.capacity.max_sequences

    def advance(self, now_s: float) -> None:
        self.step = self.pace.step_at(now_s)
        if self.step - self._reviewed_step >= _REVIEW_STEPS:
            self._review(now_s)

    def suits(self, job: Job) -> bool:
        """Whether the engine is large enough for the job when it has nothing else to do."""
        context = self.capacity.context_tokens
        if context and job.prompt_tokens > context * job.sequences:
            return False
        size = max(self.capacity.kv_tokens, self.memory.room(job.sequences))
        return job.prompt_tokens + job.sequences * job.forecast.median <= size

    def fits(self, job: Job) -> bool:
        sequences = self.sequences + self._other_sequences
        if not sequences:
            return True
        sequences += job.sequences
        if sequences > self.memory.max_sequences * self.share or self._prefill_is_full(job):
            return False
        line = self._line(job, job.prefix.tokens_in(self.prefixes.held), 0)[0]
        room = self.memory.room(sequences, self.share) + _ROUNDING
        if self.used_tokens + line.use(self.step) > room:
            return False
        room -= self.prefixes.shared_tokens
        if self._sum_of_peaks + line.use(line.end) + self._slope * _REVIEW_STEPS <= room:
            return True
        return peak_tokens([*self._lines(), line], self.step) <= room

    def spare(self) -> tuple[int, int]:
        """The tokens and sequences that would be left even if every request peaked at once."""
        tokens = self.budget_tokens - self._sum_of_peaks - self.prefixes.shared_tokens
        return int(tokens), self.capacity.max_sequences - self.sequences - self._other_sequences

    def has_ample_room(self, tokens: int) -> bool:
        return not self.capacity.hard and self.spare()[0] - tokens > self.budget_tokens / 2

    def hold(self, job: Job, now_s: float) -> None:
        uncached = job.prompt_tokens - self.prefixes.cached_tokens(job)
        self._prefilling[job] = uncached
        self._prefilled_step = max(self._prefilled_step, self.step)
        self._prefilled_step += 2 * uncached / self.capacity.prefill_tokens
        job.ledger, job.progress, job.shared_tokens = self, Progress(), 0
        self._entries[job] = _Entry(Line(0, 0, 0), now_s, self._prefilled_step)
        self.sequences += job.sequences
        self.changes += 1
        sharers = self.prefixes.hold(job) if self.capacity.prefix_caching else ()
        for each in (job, *sharers):
            self._redraw(each)

    def release(self, job: Job, now_s: float, output_tokens: int | None = None) -> None:
        entry = self._entries.pop(job)
        if output_tokens and not entry.produced * job.streamed:  # No review has timed it.
            self.pace.observe(now_s - entry.admitted_s, output_tokens, self.sequences)
        self._count(entry.line, -1)
        self._prefilling.pop(job, None)
        self.sequences -= job.sequences
        self.changes += 1
        job.ledger = None
        if job.prefix.keys and job in self.prefixes.held.get(job.prefix.keys[0], ()):
            for sharer in self.prefixes.release(job, self.capacity.kv_tokens):
                self._redraw(sharer)
        if not self._entries:
            self._prefilled_step = self.step
            self._recount()

    def overflows(self) -> bool:
        """Whether the next step needs more than the engine has."""
        return self.used_tokens + self._slope > self.budget_tokens + _ROUNDING

    def estimate(self, job: Job) -> float:
        return max(self._entries[job].estimate, job.progress.tokens / job.sequences)

    def observe(self, report: Report | None, now_s: float) -> None:
        self.advance(now_s)
        sent = [Sent(int(line.slope), line.use(self.step), True) for line in self._others]
        for job in self._entries:
            produced = self._progress(job)
            tokens = self._prompt_tokens(job, job.shared_tokens) + job.sequences * produced
            begun = job.progress.tokens if job.streamed else produced
            sent.append(Sent(job.sequences, tokens, begun > 0))
        self.memory.observe(report, sent, self.prefixes.shared_tokens)

    def holdings(self) -> Holdings:
        lines = [
            Line(line.use(self.step), line.slope, line.end - self.step)
            for line in (entry.line for entry in self._entries.values())
        ]
        if self.prefixes.shared_tokens:
            lines.append(Line(self.prefixes.shared_tokens, 0, max(line.end for line in lines)))
        return Holdings(lines, self.sequences)

    def set_others(self, others: Collection[tuple[Holdings, float]]) -> None:
        """Count what other replicas hold. Each holding comes with its age in seconds."""
        self._others = [
            Line.at(self.step - age_s / self.pace.step_s, *line)
            for holdings, age_s in others
            for line in holdings.lines
        ]
        self._other_sequences = sum(holdings.sequences for holdings, _ in others)
        self._recount()

    def _lines(self) -> list[Line]:
        return [entry.line for entry in self._entries.values()] + self._others

    def _prefill_is_full(self, job: Job) -> bool:
        """Prompts that the engine has yet to compute are a queue that nobody can reorder."""
        uncached = job.prompt_tokens - self.prefixes.cached_tokens(job)
        limit = max(self.capacity.prefill_tokens - uncached, self.capacity.prefill_tokens / 2)
        if sum(self._prefilling.values()) < limit:
            return False
        self._prefilling = {
            each: tokens for each, tokens in self._prefilling.items() if not self._progress(each)
        }
        return sum(self._prefilling.values()) >= limit

    def _progress(self, job: Job) -> float:
        """Tokens that each of its sequences has: as seen, or else as the step clock says."""
        if job.progress.tokens:
            return job.progress.tokens / job.sequences
        steps = self.step - self._entries[job].first_step - job.streamed * _LATE_FIRST_TOKEN_STEPS
        return max(0.0, min(steps, _UNSEEN_OVERRUN * job.forecast.high, job.max_output or steps))

    def _prompt_tokens(self, job: Job, shared_tokens: int) -> int:
        copies = 1 if self.capacity.prefix_caching else job.choices
        return copies * job.prompt_tokens - shared_tokens

    def _line(self, job: Job, shared_tokens: int, produced: float) -> tuple[Line, float]:
        capacity = self.capacity
        context = capacity.context_tokens or capacity.kv_tokens
        rest = max(1, context - job.prompt_tokens // job.sequences)
        prompt = self._prompt_tokens(job, shared_tokens)
        if capacity.hard or capacity.up_front_tokens:
            most = min(job.stated_max_output or rest, rest)
            taken = most if capacity.hard else min(most, max(produced, capacity.up_front_tokens))
            return Line.at(self.step, prompt + job.sequences * taken, 0, _FOR_EVER), taken
        if self._optimistic:
            estimate = max(job.forecast.low, job.least_output)
        else:
            horizon = max(job.forecast.low, int(produced) + _HORIZON_STEPS)
            median = job.forecast.median_after(int(produced))
            estimate = min(median, horizon, job.max_output or rest)
        padding = -(prompt // job.sequences + estimate) % capacity.block_tokens
        kept_back = capacity.kept_back((job.stated_max_output or rest) - estimate)
        held = prompt + job.sequences * (produced + padding + kept_back)
        return Line.at(self.step, held, job.sequences, max(1, estimate - produced)), estimate

    def _redraw(self, job: Job) -> None:
        entry = self._entries[job]
        self._count(entry.line, -1)
        entry.line, entry.estimate = self._line(job, job.shared_tokens, self._progress(job))
        self._count(entry.line, +1)

    def _review(self, now_s: float) -> None:
        """Bring every line up to date, and time the streams that ran throughout."""
        timed, tokens = 0, 0.0
        for job, entry in self._entries.items():
            produced = self._progress(job)
            if job.progress.tokens:
                if entry.produced and produced > entry.produced:
                    timed += 1
                    tokens += produced - entry.produced
                entry.produced = produced
            if produced:
                self._prefilling.pop(job, None)
            entry.line, entry.estimate = self._line(job, job.shared_tokens, produced)
        if timed:
            self.pace.observe(timed * (now_s - self._reviewed_s), tokens, self.sequences)
        self._reviewed_step, self._reviewed_s = self.step, now_s
        self._recount()

    def _count(self, line: Line, sign: int) -> None:
        self._base += sign * line.base
        self._slope += sign * line.slope
        self._sum_of_peaks += sign * line.use(line.end)

    def _recount(self) -> None:
        """Derive the totals afresh, so that rounding cannot build up."""
        self._base = self._slope = self._sum_of_peaks = 0.0
        for line in self._lines():
            self._count(line, +1)
