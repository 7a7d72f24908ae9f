"""One engine as the scheduler sees it: its running jobs, and the models that follow them."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from gateway.scheduling.engine import kv
from gateway.scheduling.engine.aimd import PrefillWindow, TimedPrefill
from gateway.scheduling.engine.calibration import Calibration, Capacity, Report, Sent
from gateway.scheduling.engine.kv import Holdings, KvLine, KvUsage
from gateway.scheduling.engine.prefix_cache import Node, PrefixCache, shared_prefix_tokens
from gateway.scheduling.engine.step_meter import SAMPLE_STEPS, Prefill, StepMeter, Stopwatch
from gateway.scheduling.engine.step_model import StepModel, Terms
from gateway.scheduling.job import Job
from gateway.scheduling.sessions import CacheValue

# A slow engine that has been idle for this many seconds gets one job, to measure its speed again.
_PROBE_AFTER_IDLE_S = 10
# Without streamed tokens we cannot see how far a job has come. We assume that its answer is at most
# this many times its predicted maximum, and that its prefill is over once it is late by this many
# times its predicted duration.
_MAX_OVERRUN_FACTOR = 3
# KV is reserved for a job's growth only as far ahead as it takes to prefill the whole cache this
# many times. Keeping memory free for a more distant, uncertain peak costs more than a preemption.
_HORIZON_REFILLS = 4


@dataclass(slots=True)
class RunningJob:
    """All that is known about one job on an engine."""

    job: Job
    prefill: Prefill
    stopwatch: Stopwatch
    work_s: float  # The time that its prefill and decoding are expected to add to the steps.
    first_step: float  # The step at which it is expected to start decoding.
    kv_line: KvLine = kv.EMPTY_LINE
    # For a paced background job: the seconds by which each second of its work delays the next one.
    pacing_factor: float = 0.0
    cache_leaf: Node | None = None  # The end of its prompt in the prefix cache, if there is one.
    # Times the job's TTFT, to adjust the limit on concurrent prefills. It is set only for a
    # streamed job on an engine of unknown KV capacity.
    timed_prefill: TimedPrefill | None = None


class EngineState:
    """The scheduler's account of one engine.

    Only `start` and `finish` add and remove jobs, and none expires on a timer. Call `advance`
    before reading anything that depends on the time.

    If `optimistic`, KV is reserved only for each job's shortest likely answer. If `terms` is
    passed, the step-time model has those coefficients and learns nothing, which suits simulations.
    """

    def __init__(
        self, name: str, capacity: Capacity, optimistic: bool = False, terms: Terms | None = None
    ) -> None:
        self.name = name
        self.open = True  # False while it is down, drained or paused: it gets no new jobs.
        self.refused_routes: Collection[str] = ()
        # The fraction of the engine that this gateway replica may use. It is below 1 only while
        # Redis is down, when replicas cannot see each other's jobs.
        self.share = 1.0
        self.now_s = 0.0
        self.jobs: dict[Job, RunningJob] = {}  # The running jobs of this replica, oldest first.
        self.calibration = Calibration(capacity)
        self.cache = PrefixCache()
        self.cache_value = CacheValue()
        self.step_model = StepModel(terms)
        self.meter = StepMeter(self.step_model, terms.base_s if terms else None)
        self.window = PrefillWindow()
        self.kv = KvUsage(self._kv_lines, self.meter, self.cache)
        # True if the engine was measured as slow and has been idle since. It then gets the next
        # job, whose timing measures its speed again.
        self.needs_probe = False
        self.paced_until_s = 0.0  # No background job starts before this time (see background.py).
        # Counts the starts and ends of jobs. We publish our running jobs to the other gateway
        # replicas only when this count has changed.
        self.changes = 0
        self.prompt_tokens = self.cached_tokens = 0  # Totals over all jobs so far, for the metrics.
        # The next four fields are totals over the running jobs: of their sequences, their `work_s`,
        # the logarithm of their `work_s`, and their predicted output tokens.
        self.own_sequences = 0
        self.work_s = self.log_work = self.expected_tokens = 0.0
        self.overrun_tokens = 0.0  # Output tokens of running jobs beyond their predicted maximum.
        self.remote_sequences = 0  # The sequences that other replicas run here.
        self.context_tokens = 0.0  # The KV tokens that our jobs read in a decode step.
        self._tokenless: list[RunningJob] = []  # The running jobs that have no first token yet.
        self._optimistic = optimistic
        self._token_delay_s: float | None = None
        self._sampled_step = self._finished_s = self._reported_s = 0.0

    @property
    def capacity(self) -> Capacity:
        """The capacity that the engine reports, or that the operator configured.

        Assigning a different value discards the KV size and slots that were learned.
        """
        return self.calibration.capacity

    @capacity.setter
    def capacity(self, capacity: Capacity) -> None:
        if capacity != self.capacity:
            self.calibration = Calibration(capacity)

    @property
    def sequences(self) -> int:
        """The sequences that all replicas together have running here."""
        return self.own_sequences + self.remote_sequences

    @property
    def budget_tokens(self) -> float:
        """The most KV tokens that running jobs may hold."""
        return self.calibration.budget_tokens * self.share

    @property
    def spare_tokens(self) -> float:
        """The KV budget that would be left even if every running job peaked at the same step."""
        return self.budget_tokens - self.kv.worst_case_tokens

    @property
    def idle_room_tokens(self) -> float:
        """The part of the KV cache that running jobs leave for cached prefixes."""
        return self.calibration.cache_tokens * self.share - self.kv.used_tokens

    @property
    def refill_s(self) -> float:
        """The time to prefill as many tokens as the cache holds, without the attention term."""
        return self.calibration.cache_tokens * self.step_model.terms.prefill_s

    @property
    def token_delay_s(self) -> float:
        """A load score by which engines are ranked for a job's output tokens. Lower is better.

        It is the step time with a full KV cache, times the share of KV and slots in use. The cached
        histories of sessions that are expected to return count as in use.
        """
        if self._token_delay_s is None:
            model, cache_tokens = self.step_model, self.calibration.cache_tokens
            leased_tokens = sum(node.tokens for node in self.cache.leased(self.now_s))
            tokens = self.kv.used_tokens + leased_tokens
            fullness = tokens / cache_tokens + self.sequences / self.calibration.known_slots
            self._token_delay_s = (model.terms.base_s + model.decode_s(0, cache_tokens)) * fullness
        return self._token_delay_s

    def advance(self, now_s: float) -> None:
        """Bring the estimated step count up to `now_s`, and poll running jobs every few steps."""
        if now_s == self.now_s:
            return
        elapsed_s, self.now_s = now_s - self.now_s, now_s
        sequences, context_tokens = self.sequences, self.context_tokens + self.kv.remote_tokens
        self._end_prefills()
        for row in self._tokenless:
            if row.job.streamed:  # A streamed job with no token yet is not decoding.
                sequences -= row.job.sequences
                context_tokens -= row.job.choices * row.job.prompt_tokens
        self.meter.advance(elapsed_s, sequences, context_tokens)
        if self.meter.step - self._sampled_step >= SAMPLE_STEPS:
            self._sampled_step = self.meter.step
            if self.sequences:
                self._sample_jobs()
            self._after_change()

    def start(self, job: Job) -> int:
        """Add a running job. Return how many of its prompt tokens should hit the prefix cache."""
        self._end_prefills()  # First tokens may have arrived since `advance` last ran.
        cached, now_s, meter = self._note_prompt(job), self.now_s, self.meter
        ahead, seconds = self.queued_prefills(), self.prefill_s(job, cached)
        due_s = seconds + (max(now_s, ahead[-1].prefill.due_s) if ahead else now_s)
        work = self.step_model.prefill_work(cached, job.state.history_tokens, job.prompt_tokens)
        # Behind a router, the step-time model treats all the engines as one fast engine. A single
        # TTFT shows only one of them, so the model must not learn its prefill speed from it.
        is_alone = not (ahead or self.capacity.size_unknown)
        prefill = Prefill(work, seconds, now_s, due_s, is_alone)
        watch = meter.start(job, prefill, self._pending_prefills())
        first_step = meter.step + (due_s - now_s) / meter.step_s
        row = RunningJob(job, prefill, watch, self.added_s(job, cached), first_step)
        if self.capacity.size_unknown and job.streamed:
            row.timed_prefill = self.window.start(job, self.timed_prefills(), meter.step_s, now_s)
        self.jobs[job], self.needs_probe = row, False
        self._tokenless.append(row)
        self._count(row, +1)
        sharers: set[Job] = set()
        if self.capacity.prefix_caching:
            row.cache_leaf, sharers = self.cache.hold(job)
        self._project([job, *sharers])
        self._after_change()
        return cached

    def finish(self, job: Job, output_tokens: int | None = None, lease_s: float = 0.0) -> None:
        """Remove a running job. Pass `output_tokens`, for each sequence, only if it completed."""
        row, self._finished_s = self.jobs.pop(job), self.now_s
        self._end_prefills()
        if output_tokens:
            pending = self._pending_prefills()
            self.meter.stop(row.stopwatch, output_tokens, pending, self.own_sequences, self.now_s)
        self._count(row, -1)
        self.kv.add(row.kv_line, -1)
        # Reset the totals over running jobs, so that rounding errors cannot build up.
        if not self.jobs:
            self.context_tokens = self.work_s = self.log_work = self.expected_tokens = 0.0
            self.kv.recount()
        if row.cache_leaf:
            tokens = job.sequences * (output_tokens or 0)
            self._project(self.cache.release(job, row.cache_leaf, tokens, self.now_s + lease_s))
        self._after_change()

    def observe(self, report: Report | None, now_s: float) -> None:
        """Learn from the engine's gauges. None means that they are missing or frozen."""
        self.advance(now_s)
        step, remote_lines = self.meter.step, self.kv.remote_lines
        sent = [Sent(int(line.slope), line.tokens_at(step), True) for line in remote_lines]
        sent += map(self._as_sent, self.jobs.values())
        self.calibration.observe(report, sent, self.cache.shared_tokens)
        self._reported_s = now_s
        if report:
            self.meter.note_queue(report.running, report.waiting + report.deferred, now_s)

    def probe_if_idle(self) -> None:
        """Set `needs_probe` if the engine has been idle for a while, so that it gets the next job.

        An engine that was once measured as slow would otherwise get no work, and never be measured
        again.
        """
        is_idle = not self.sequences and self.now_s - self._finished_s > _PROBE_AFTER_IDLE_S
        if is_idle and not self.needs_probe:
            self.needs_probe = True
            self.step_model.forget_speed()
            self.meter.restart(self.meter.step_s)

    def produced(self, job: Job) -> float:
        """The output tokens of each of a running job's sequences: as streamed, or as estimated."""
        if job.progress.tokens:
            return job.progress.tokens / job.sequences
        if self._is_prefilling(row := self.jobs[job]):
            return 0.0
        steps = max(0.0, self.meter.step - row.first_step)
        return min(steps, _MAX_OVERRUN_FACTOR * job.forecast.high, job.max_output or steps)

    def prefill_s(self, job: Job, cached_tokens: int) -> float:
        return self.step_model.prefill_s(cached_tokens, job.state.history_tokens, job.prompt_tokens)

    def added_s(self, job: Job, cached_tokens: int) -> float:
        """The total time that a job's prefill and decoding would add to this engine's steps."""
        answer_s = self.step_model.answer_s(job, job.forecast.mean, job.forecast.mean_square)
        return self.prefill_s(job, cached_tokens) + answer_s

    def queued_prefills(self) -> list[RunningJob]:
        """The running jobs whose prompts the engine has yet to prefill, oldest first."""
        return [row for row in self._tokenless if self._is_prefilling(row)]

    def timed_prefills(self) -> list[TimedPrefill]:
        """The prefills that count against the adaptive limit on concurrent prefills."""
        return [
            row.timed_prefill
            for row in self._tokenless
            if row.timed_prefill and not row.job.progress.tokens
        ]

    def kv_line(self, job: Job, shared_tokens: int, produced: float) -> KvLine:
        """Project a job's KV use from now on, given the tokens that each sequence has `produced`.

        Other jobs hold `shared_tokens` of its prompt too, so those are left out.
        """
        capacity, forecast = self.calibration.capacity, job.forecast
        if self._optimistic:
            expected = max(forecast.low, job.state.preempted_tokens)
        else:
            horizon_steps = _HORIZON_REFILLS * self.refill_s / self.step_model.terms.base_s
            horizon = max(forecast.low, int(produced) + int(horizon_steps))
            longest = job.max_output or kv.rest_of_context(job, capacity)
            expected = min(forecast.median_after(int(produced)), horizon, longest)
        return kv.project(job, capacity, shared_tokens, produced, expected, self.meter.step)

    def holdings(self) -> Holdings:
        """This replica's running jobs, in the form that other replicas' `set_remote` takes."""
        return Holdings(self.kv.lines_from_now(), self.own_sequences)

    def set_remote(self, replicas: Collection[tuple[Holdings, float]]) -> None:
        """Replace what other replicas run here. Each one's holdings come with their age in s."""
        self.kv.set_remote(replicas)
        self.remote_sequences = sum(holdings.sequences for holdings, _ in replicas)
        self._token_delay_s = None

    def remote_started(self, job: Job) -> None:
        """Count the prefill of another replica's job. Its KV use comes through `set_remote`."""
        sizes = self._note_prompt(job), job.state.history_tokens, job.prompt_tokens
        self.meter.note_prefill(self.step_model.prefill_work(*sizes))
        self.cache.forget_history(job)

    def remote_finished(self, job: Job, output_tokens: int, lease_s: float) -> None:
        """Add the prompt of another replica's completed job to the prefix cache."""
        if self.capacity.prefix_caching:
            leaf, _ = self.cache.hold(job)
            self.cache.release(job, leaf, output_tokens, self.now_s + lease_s)
            self._after_change()

    def _note_prompt(self, job: Job) -> int:
        """Count a prompt that is being sent, and return its expected cache hit in tokens."""
        cached = self.cache.match(job).cached_tokens
        self.prompt_tokens += job.prompt_tokens
        self.cached_tokens += cached
        if history := job.state.history_tokens:
            miss_s = self.step_model.prefill_s(job.state.shared_tokens, history, history)
            self.cache_value.note_turn(miss_s, self.refill_s, self.now_s)
        return cached

    def _count(self, row: RunningJob, sign: int) -> None:
        """Add a job to the sums over `jobs`, or with a `sign` of -1 take it out."""
        self.changes += 1
        self.own_sequences += sign * row.job.sequences
        self.context_tokens += sign * row.job.choices * row.job.prompt_tokens
        self.work_s += sign * row.work_s
        self.log_work += sign * math.log(row.work_s or 1)
        self.expected_tokens += sign * row.job.sequences * row.job.forecast.mean

    def _after_change(self) -> None:
        self._token_delay_s = None
        self.cache.trim(self.idle_room_tokens)

    def _sample_jobs(self) -> None:
        """Update the measured step time and each job's projected KV use from streamed tokens."""
        watches = (row.stopwatch for row in self.jobs.values())
        self.meter.sample(watches, self._pending_prefills(), self.own_sequences, self.now_s)
        self.context_tokens = self.overrun_tokens = 0.0
        for job, row in self.jobs.items():
            produced = self.produced(job)
            self.context_tokens += job.choices * job.prompt_tokens + job.progress.tokens
            self.overrun_tokens += job.sequences * max(0.0, produced - job.forecast.high)
            row.kv_line = self.kv_line(job, _shared_tokens(row), produced)
        self.kv.recount()

    def _end_prefills(self) -> None:
        """Note which jobs have left prefill, and adjust the limit on prefills by their TTFTs."""
        rows, self._tokenless = self._tokenless, []
        for row in rows:
            is_waiting = row.job.streamed or self._is_prefilling(row)
            if is_waiting and not row.job.progress.tokens and row.job in self.jobs:
                self._tokenless.append(row)
            elif row.timed_prefill:
                self.window.learn(row.job, row.timed_prefill)

    def _pending_prefills(self) -> list[Prefill]:
        return [row.prefill for row in self._tokenless]

    def _is_prefilling(self, row: RunningJob) -> bool:
        """Whether a running job is still in prefill.

        A streamed job's prefill ends at its first token. An unstreamed job's prefill is taken to
        end at the predicted time.
        """
        due_s = row.prefill.due_s
        # If a stream's first token is long overdue, assume that the prefill has ended, and that the
        # output is being buffered or is hidden reasoning.
        if row.job.streamed:
            due_s += _MAX_OVERRUN_FACTOR * (due_s - row.prefill.sent_s + self.meter.step_s)
        return not row.job.progress.tokens and self.now_s < due_s

    def _kv_lines(self) -> list[KvLine]:
        return [row.kv_line for row in self.jobs.values()]

    def _project(self, jobs: Iterable[Job]) -> None:
        """Recompute the projected KV use of some running jobs."""
        for job in jobs:
            row = self.jobs[job]
            self.kv.add(row.kv_line, -1)
            row.kv_line = self.kv_line(job, _shared_tokens(row), self.produced(job))
            self.kv.add(row.kv_line)

    def _as_sent(self, row: RunningJob) -> Sent:
        """A job's current KV use without future growth, to compare with the engine's metrics."""
        job, produced = row.job, self.produced(row.job)
        tokens: float = kv.prompt_tokens(job, self.capacity) - _shared_tokens(row)
        tokens += job.sequences * round(produced)
        tokens += -tokens % (self.capacity.block_tokens * job.sequences)  # In whole blocks.
        if self.capacity.up_front_tokens:
            tokens = row.kv_line.base
        is_decoding = (job.progress.tokens if job.streamed else produced) > 0
        is_new = row.prefill.sent_s >= self._reported_s
        return Sent(job.sequences, tokens, is_decoding, is_new, job.choices * job.prompt_tokens)


def _shared_tokens(row: RunningJob) -> int:
    return shared_prefix_tokens(row.job, row.cache_leaf) if row.cache_leaf else 0
