"""Runs the scheduler on the event loop: gives it the time, and wakes those whom it admits."""

import asyncio
from collections.abc import Callable
from time import perf_counter

from gateway.backends.engine import Engine
from gateway.backends.fleet import Fleet
from gateway.config.settings import Settings
from gateway.dialects import SCHEDULED_ROUTES
from gateway.scheduling.job import Job
from gateway.scheduling.scheduler import MAX_EVICTIONS, Scheduler
from gateway.server.outcomes import Refusal, deadline_unreachable, no_engine
from gateway.server.telemetry.metrics import Metrics
from gateway.sharing.budget import SharedBudget

# Room also opens without an event, as running requests near their ends. So a backlog is looked at
# about once a step.
_SHORTEST_TICK_S = 0.005
_LONGEST_TICK_S = 0.05
_OUTAGE_CHECK_S = 0.25


class Dispatcher:
    def __init__(self, fleet: Fleet, settings: Settings, metrics: Metrics) -> None:
        self.settings = settings
        self.scheduler = Scheduler(settings.scheduling, self._timed)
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
        if self.shared and self.scheduler.sessions.usual_tokens and job.prefix.keys:
            self._arriving[job] = None  # Its last turn may have just ended on another replica.
            self._poked.set()
            return
        self.scheduler.submit(job, self._loop.time(), at_once=self.shared is None)
        if placed := self.scheduler.ledger_of(job):
            self._granted[job] = None
        if not placed or self.scheduler.may_evict:
            self._poked.set()

    def granted(self, job: Job) -> Engine | None:
        ledger = self.scheduler.ledger_of(job)
        return self._fleet.engines[ledger.name] if ledger and job in self._granted else None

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
            self.scheduler.retry(job, self._loop.time())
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
        while True:
            tick_s = self._tick_s()
            timer = self._loop.call_later(tick_s, self._poked.set) if tick_s else None
            await self._poked.wait()
            self._poked.clear()
            if timer:
                timer.cancel()
            await self._admit()
            for job in self.scheduler.hopeless():
                self.refuse(job, deadline_unreachable())
            self._evict()
            self._end_outages()

    async def _admit(self) -> None:
        if self.shared:
            self.shared.turns.classes = len(self.settings.priorities)
        if self.shared and (arrived := list(self._arriving)):
            await self.shared.settle(())
            for job in filter(self._arriving.__contains__, arrived):
                del self._arriving[job]
                self.scheduler.submit(job, self._loop.time())
        admitted = self.scheduler.admit(self._loop.time())
        lost = await self.shared.settle(admitted) if self.shared else ()
        for job in admitted:
            ledger = self.scheduler.ledger_of(job)
            if ledger in lost:  # Another replica took that room first.
                self.scheduler.requeue(job, self._loop.time())
                self._poked.set()
            elif ledger:  # It may have hung up meanwhile.
                self._granted[job] = None
                self.refuse(job, None)
                if self.shared and job.state.history_tokens:
                    self.shared.turns.publish(job, ledger.name)

    def _evict(self) -> None:
        for job in self.scheduler.evictions(self._loop.time(), MAX_EVICTIONS):
            self._metrics.evictions.inc()
            self._poked.set()
            if callback := self._granted.pop(job, None):
                callback()

    def _tick_s(self) -> float | None:
        if self.scheduler.waiting or self.scheduler.may_evict:
            steps_s = (each.prices.step_s for each in self.scheduler.pools.values())
            return max(_SHORTEST_TICK_S, min([_LONGEST_TICK_S, *steps_s]))
        return self.shared.renew_s if self.shared else None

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
                each.ledger.jobs and not each.health.stuck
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
        self.scheduler.set_ledgers(
            {model: [each.ledger for each in engines] for model, engines in by_model.items()}
        )
        self._down_since_s = {
            (model, route): self._down_since_s.get((model, route), now_s)
            for model in {*by_model, *(model for model, _ in self.scheduler.backlogs)}
            for route in SCHEDULED_ROUTES
            if not any(each.serving for each in self._engines_for(model, route))
        }
        self.fleet_changed.set()
        self.fleet_changed.clear()
        self._poked.set()

    def _timed(self, replan: Callable[[], None]) -> None:
        began_s = perf_counter()
        replan()
        self._metrics.planning.observe(perf_counter() - began_s)
