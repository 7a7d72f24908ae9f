"""One engine as the scheduler sees it. It keeps the models of memory, cache and time in step.

Only `hold` and `release` change what is counted. Nothing that runs expires on a timer.
"""

from collections.abc import Collection

from gateway.scheduling.engine.batch import Batch
from gateway.scheduling.engine.cache import PrefixCache
from gateway.scheduling.engine.capacity import Capacity
from gateway.scheduling.engine.memory import Memory, Report
from gateway.scheduling.engine.meter import REVIEW_STEPS
from gateway.scheduling.engine.reservations import Holdings, Reservations
from gateway.scheduling.engine.residency import Residency
from gateway.scheduling.engine.steptime import Terms
from gateway.scheduling.engine.window import Window
from gateway.scheduling.job import Job

RECHECK_S = 10  # How long old answers may keep work from an engine.


class Ledger:
    def __init__(
        self, name: str, capacity: Capacity, optimistic: bool = False, known: Terms | None = None
    ) -> None:
        self.name = name
        self.open = True
        self.refused_routes: Collection[str] = ()
        self.share = 1.0  # Below 1 while other replicas' holdings cannot be seen.
        self.memory = Memory(capacity)
        self.batch = Batch(known)
        self.step_time = self.batch.step_time
        self.cache = PrefixCache()
        self.reservations = Reservations(self.memory, self.batch, self.cache, optimistic)
        self.window = Window(self.batch.clock)
        self.paced_until_s = 0.0
        self.is_in_doubt = False  # Its speed is old news, so it gets the next job.
        self.changes = 0
        self.prompt_tokens = self.cached_tokens = 0  # Of all admissions, as believed.
        self._residency = Residency(self.cache, self.step_time)
        self._token_delay_s: float | None = None
        self._reviewed_step = self._now_s = self._used_s = self._reported_s = 0.0

    @property
    def capacity(self) -> Capacity:
        """As stated. `memory` has what was learned."""
        return self.memory.capacity

    @capacity.setter
    def capacity(self, capacity: Capacity) -> None:
        if capacity != self.capacity:
            self.memory = self.reservations.memory = Memory(capacity)

    @property
    def jobs(self) -> Collection[Job]:
        return self.reservations.jobs

    @property
    def step_s(self) -> float:
        """As measured lately, with the prompts computed in between."""
        return self.batch.clock.step_s

    @property
    def sequences(self) -> int:
        """Of all replicas."""
        return self.batch.sequences + self.batch.other_sequences

    @property
    def used_tokens(self) -> float:
        """By all replicas."""
        return self.reservations.used_tokens

    @property
    def own_tokens(self) -> float:
        return max(0.0, self.used_tokens - self.reservations.others_tokens)

    @property
    def budget_tokens(self) -> float:
        """What the sequences now on the engine may hold."""
        return self.memory.budget_tokens * self.share

    @property
    def slots(self) -> int:
        """How many sequences the engine runs at once, as far as is known."""
        stated = self.capacity.max_sequences
        return min(stated, self.memory.slots or stated)

    @property
    def token_delay_s(self) -> float:
        """A full step, times the share that running jobs and sessions between turns have taken."""
        if self._token_delay_s is None:
            memory, sequences = self.memory, self.sequences
            tokens = self.used_tokens + self.cache.resident_tokens(self._now_s)
            full_s = self.step_time.terms.base_s + self.step_time.decode_s(0, memory.cache_tokens)
            self._token_delay_s = full_s * (tokens / memory.cache_tokens + sequences / self.slots)
        return self._token_delay_s

    @property
    def resident_sessions(self) -> int:
        turns = sum(job.state.history_tokens > 0 for job in self.jobs)
        return turns + len(self.cache.resident(self._now_s))

    def advance(self, now_s: float) -> None:
        if now_s == self._now_s != 0:
            return
        self.batch.advance(now_s)
        self._now_s, step = now_s, self.batch.clock.step
        if step - self._reviewed_step >= REVIEW_STEPS:
            self._reviewed_step = step
            if self.sequences:
                self.batch.review()
                self.reservations.review()
            self._settle()

    def doubt_if_unused(self) -> None:
        """One that gets no work because it was slow could never show that it has recovered."""
        if not (self.sequences or self.is_in_doubt) and self._now_s - self._used_s > RECHECK_S:
            self.is_in_doubt = True
            self.step_time.doubt_speed()
            self.batch.clock.restart(self.step_s)

    def suits(self, job: Job) -> bool:
        """Whether the engine is large enough for the job when it has nothing else to do."""
        context = self.capacity.context_tokens
        longest = job.prompt_tokens * job.choices / job.sequences + (job.stated_max_output or 0)
        tokens = job.prompt_tokens + job.sequences * job.forecast.median
        return (not context or longest <= context) and (
            tokens <= self.capacity.kv_tokens or tokens <= self.memory.cache_tokens
        )

    def would_evict_a_session(self, job: Job, always: bool = False) -> bool:
        """Unless `always`, only where misses would cost more than idle memory."""
        if always:
            tokens = job.prompt_tokens - self.cache.match(job)[0] + job.forecast.median
            return self.cache.evicts_a_session(tokens, self._idle_room, self._now_s)
        return self._residency.would_evict_a_session(job, self.memory, self._idle_room, self._now_s)

    def worth_keeping_s(self, job: Job) -> float:
        return self._residency.worth_keeping_s(job, self.memory)

    def spare(self) -> tuple[int, int]:
        """The tokens and sequences that would be left even if every request peaked at once."""
        tokens = self.budget_tokens - self.reservations.most_tokens
        return int(tokens), self.capacity.max_sequences - self.sequences

    def has_ample_room(self, tokens: int) -> bool:
        return not self.capacity.hard and self.spare()[0] - tokens > self.budget_tokens / 2

    def hold(self, job: Job) -> int:
        """Return how many of its prompt's tokens should be cached."""
        cached, self.is_in_doubt = self._note_prompt(job), False
        self.batch.add(job, cached, self.capacity.opaque)
        if self.capacity.opaque:
            self.window.add(job, self._now_s)
        self.changes += 1
        sharers = self.cache.hold(job) if self.capacity.prefix_caching else ()
        self.reservations.draw([job, *sharers])
        self._settle()
        return cached

    def release(self, job: Job, output_tokens: int | None = None, lease_s: float = 0.0) -> None:
        """`output_tokens`, for each sequence, marks a whole answer."""
        self.batch.remove(job, output_tokens)
        self.reservations.remove(job)
        self._used_s = self._now_s
        self.window.remove(job)
        self.changes += 1
        tokens, until_s = job.sequences * (output_tokens or 0), self._now_s + lease_s
        self.reservations.draw(self.cache.release(job, tokens, until_s))
        self._settle()

    def other_started(self, job: Job) -> None:
        """Another replica has sent a job. Its memory comes with `set_others`."""
        self.batch.meter.note_prompt(self.batch.prompt_work(job, self._note_prompt(job)))
        self.cache.forget(job)

    def other_ended(self, job: Job, output_tokens: int, lease_s: float) -> None:
        if self.capacity.prefix_caching:
            self.cache.hold(job)
            self.cache.release(job, output_tokens, self._now_s + lease_s)
            self._settle()

    def set_others(self, others: Collection[tuple[Holdings, float]]) -> None:
        """Count what other replicas hold. Each holding comes with its age in seconds."""
        self.reservations.set_others(others)
        self.batch.other_sequences = sum(holdings.sequences for holdings, _ in others)
        self.batch.other_tokens = self.used_tokens - self.own_tokens
        self._token_delay_s = None

    def observe(self, report: Report | None, now_s: float) -> None:
        self.advance(now_s)
        self.memory.observe(
            report, self.reservations.sent(self._reported_s), self.cache.shared_tokens
        )
        self._reported_s = now_s
        if report:
            self.batch.meter.note_queue(report.running, report.waiting + report.deferred, now_s)

    @property
    def _idle_room(self) -> float:
        return self.memory.cache_tokens * self.share - self.used_tokens

    def _settle(self) -> None:
        """After any change."""
        self._token_delay_s = None
        self.cache.trim(self._idle_room)

    def _note_prompt(self, job: Job) -> int:
        cached = self.cache.match(job)[0]
        self.prompt_tokens += job.prompt_tokens
        self.cached_tokens += cached
        self._residency.note_turn(job, self.memory, self._now_s)
        return cached
