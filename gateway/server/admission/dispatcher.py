"""Runs the scheduler on the event loop: gives it the time, and wakes those whom it admits."""

import asyncio
import math
from collections.abc import Callable
from time import perf_counter

from gateway.backends.engine import Engine
from gateway.backends.fleet import Fleet
from gateway.config.settings import Settings
from gateway.dialects import SCHEDULED_ROUTES
from gateway.scheduling.job import Job
from gateway.scheduling.scheduler import Scheduler
from gateway.server.outcomes import Refusal, deadline_unreachable, no_engine
from gateway.server.telemetry.metrics import Metrics
from gateway.sharing.budget import SharedBudget

_OUTAGE_CHECK_S = 0.25


class Dispatcher:
    def __init__(self, fleet: Fleet, settings: Settings, metrics: Metrics) -> None:
        self.settings = settings
        self.scheduler = Scheduler(settings.scheduling)
        self.shared: SharedBudget | None = None
        self.fleet_changed = asyncio.Event()
        self._fleet = fleet
        self._metrics = metrics
        self._loop = asyncio.get_running_loop()
        self._granted: dict[Job, Callable[[], None] | None] = {}  # With what to call on eviction.
        self._waiters: dict[Job, asyncio.Future[Refusal | None]] = {}
        self._arriving: dict[Job, None] = {}
        self._down_since_s: dict[tuple[str, str], float] = {}  # By model and route.
        self._next_outage_check_s = 0.0
        self._poked = asyncio.Event()
        fleet.on_change = self._follow_fleet

    def submit(self, job: Job) -> None:
        if self.shared and self.scheduler.sessions.typical_tokens and job.prefix.keys:
            self._arriving[job] = None  # Its last turn may have just ended on another replica.
            self._poked.set()
            return
        self.scheduler.submit(job, self._loop.time(), at_once=self.shared is None)
        if placed := self.scheduler.engine_of(job):
            self._granted[job] = None
        if not placed or self.scheduler.may_preempt:
            self._poked.set()

    def granted(self, job: Job) -> Engine | None:
        state = self.scheduler.engine_of(job)
        return self._fleet.engines[state.name] if state and job in self._granted else None

    async def turn(self, job: Job) -> Engine:
        while not (engine := self.granted(job)):
            self._waiters[job] = waiter = self._loop.create_future()
            if refusal := await waiter:
                raise refusal
        return engine

    def on_eviction(self, job: Job, callback: Callable[[], None]) -> None:
        self._granted[job] = callback

    def retry(self, job: Job) -> None:
        """Put a job back in its place."""
        if job in self._granted:
            del self._granted[job]
            self.scheduler.requeue(job, self._loop.time(), has_failed=True)
            self._poked.set()

    def finish(self, job: Job, output_tokens: int | None = None) -> None:
        """End a job, wherever it is. Nothing else gives its budget back."""
        self._granted.pop(job, None)
        self._waiters.pop(job, None)
        self._arriving.pop(job, None)
        if self.shared and output_tokens and job.state.engine:
            self.shared.turns.publish(job, job.state.engine, output_tokens)
        self.scheduler.finish(job, self._loop.time(), output_tokens)
        if self.scheduler.waiting or self.shared:
            self._poked.set()

    def refuse(self, job: Job, refusal: Refusal | None) -> None:
        """Wake a job that waits: to end with `refusal`, or without one to look for its grant."""
        if (waiter := self._waiters.pop(job, None)) and not waiter.done():
            waiter.set_result(refusal)

    async def run(self) -> None:
        wake_at_s = math.inf
        while True:
            if self.shared:  # Its entries in Redis expire unless they are renewed.
                wake_at_s = min(wake_at_s, self._loop.time() + self.shared.renew_s)
            timer = self._loop.call_at(wake_at_s, self._poked.set) if wake_at_s < math.inf else None
            await self._poked.wait()
            self._poked.clear()
            if timer:
                timer.cancel()
            wake_at_s = await self._step()
            self._end_outages()

    async def _step(self) -> float:
        """Carry out one round of the scheduler's decisions. Return when the next one is due."""
        if self.shared:
            await self._submit_arrivals(self.shared)
        had_jobs, began_s = self.scheduler.waiting, perf_counter()
        decisions = self.scheduler.step(self._loop.time())
        if had_jobs:
            self._metrics.planning.observe(perf_counter() - began_s)
        for job in decisions.refuse:
            self.refuse(job, deadline_unreachable())
        for job in decisions.preempt:
            self._metrics.evictions.inc()
            if abort := self._granted.pop(job, None):
                abort()
        lost = await self.shared.settle(decisions.start) if self.shared else ()
        for job in decisions.start:
            state = self.scheduler.engine_of(job)
            if state in lost:  # Another replica took that room first.
                self.scheduler.requeue(job, self._loop.time())
                self._poked.set()
            elif state:  # It may have hung up meanwhile.
                self._granted[job] = None
                self.refuse(job, None)
                if self.shared and job.state.history_tokens:
                    self.shared.turns.publish(job, state.name)
        return decisions.wake_at_s

    async def _submit_arrivals(self, shared: SharedBudget) -> None:
        """Submit the jobs that waited to hear which turns have ended on other replicas."""
        shared.turns.classes = len(self.settings.priorities)
        if arrived := list(self._arriving):
            await shared.settle(())
            for job in filter(self._arriving.__contains__, arrived):
                del self._arriving[job]
                self.scheduler.submit(job, self._loop.time())

    def _end_outages(self) -> None:
        """Answer those that wait for engines which have all been down for too long."""
        now_s, limit_s = self._loop.time(), self.settings.timeouts.outage_s
        if now_s < self._next_outage_check_s:
            return
        self._next_outage_check_s = now_s + _OUTAGE_CHECK_S
        for job in [each for each in self._waiters if each.pinned_engine]:
            engine = self._fleet.engines.get(job.pinned_engine or "")
            if not engine or not engine.serving:
                self.refuse(job, no_engine())
        if self._fleet.discovers:
            return  # With DNS, engines may be scaling up from zero.
        lost = {
            (model, route)
            for (model, route), since_s in self._down_since_s.items()
            # An engine that still has work may only be slow.
            if now_s - since_s > limit_s
            and not any(
                each.state.jobs and not each.health.stuck
                for each in self._engines_for(model, route)
            )
        }
        for job in list(self._waiters) if lost else ():
            if (job.model, job.route) in lost and not job.background:
                self.refuse(job, no_engine())

    def _engines_for(self, model: str, route: str) -> list[Engine]:
        engines = self._fleet.by_model.get(model, ())
        return [each for each in engines if route not in each.kind.refused_routes]

    def _follow_fleet(self) -> None:
        by_model, now_s = self._fleet.by_model, self._loop.time()
        self.scheduler.observing = self.settings.observe
        self.scheduler.set_engines(
            {model: [each.state for each in engines] for model, engines in by_model.items()}, now_s
        )
        self._down_since_s = {
            (model, route): self._down_since_s.get((model, route), now_s)
            for model in self.scheduler.pools
            for route in SCHEDULED_ROUTES
            if not any(each.serving for each in self._engines_for(model, route))
        }
        self.fleet_changed.set()
        self.fleet_changed.clear()
        self._poked.set()
