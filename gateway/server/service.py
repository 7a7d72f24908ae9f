"""The parts of a running gateway, and its life: start, reload, drain."""

import asyncio
import logging
import secrets
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import replace
from typing import Any

from aiohttp import web

from gateway.backends.discovery import Resolver, system_resolver
from gateway.backends.fleet import Fleet
from gateway.config.resolve import Config
from gateway.errors import UserError
from gateway.estimation.store import Estimators
from gateway.server.admission.direct import DirectAdmission
from gateway.server.admission.dispatcher import Dispatcher
from gateway.server.admission.events import EventSizes
from gateway.server.admission.models import ModelViews
from gateway.server.admission.parts import Parts
from gateway.server.admission.queued import QueuedAdmission
from gateway.server.admission.quota import Charge
from gateway.server.admission.sizing import Sizer
from gateway.server.admission.stored import StoredResponses
from gateway.server.certificate import Certificate
from gateway.server.exchange import Exchange
from gateway.server.forwarding.forwarder import Forwarder
from gateway.server.forwarding.outlet import Outlet
from gateway.server.forwarding.resuming.memory import ResumeMemory
from gateway.server.intake.access import Access
from gateway.server.intake.bodies import Bodies
from gateway.server.intake.incoming import Incoming
from gateway.server.intake.limits import Queues, QueueSlot
from gateway.server.outcomes import shutting_down
from gateway.server.stages import Turnstile, next_stage
from gateway.server.telemetry.metrics import Metrics
from gateway.server.telemetry.record import RequestRecord
from gateway.server.telemetry.requestlog import RequestLog
from gateway.server.telemetry.tracing import open_tracer
from gateway.sharing.budget import SharedBudget
from gateway.sharing.store import RedisStore
from gateway.sharing.usage import MinuteUsage

log = logging.getLogger("sortedf")

_NEED_RESTART = (
    *("host", "port", "policy", "solver", "prefill_weight", "tail_guard"),
    *("ttft_goal_s", "tpot_goal_s", "batch_dir", "redis", "replicas", "predictor"),
)
_LAST_ANSWERS_S = 1.0


class Service:
    def __init__(self, config: Config, resolve: Resolver = system_resolver) -> None:
        settings = config.settings
        self.config = config
        self.access = Access(config)
        self.queues: Queues = {}
        self.metrics = Metrics(settings)
        self.metrics.tenants.add_listed(self.access.tenants)
        self.fleet = Fleet(config, resolve)
        self.dispatcher = Dispatcher(self.fleet, settings, self.metrics)
        self._usage = MinuteUsage()
        if settings.redis:
            self.dispatcher.shared = shared = SharedBudget(
                RedisStore(settings.redis, settings.replicas.namespace),
                self.dispatcher.scheduler,
                lambda: (engine.state for engine in self.fleet.engines.values()),
                settings.replicas.expected,
                settings.replicas.lease_s,
            )
            store = RedisStore(settings.redis, settings.replicas.namespace)
            self._usage = MinuteUsage(store, lambda: shared.up)
        self.certificate = Certificate(settings.tls, config.tls) if config.tls else None
        self.estimators = Estimators(settings.predictor.state_file)
        self.sizer = Sizer(self.estimators, self.dispatcher.scheduler)
        self._parts = Parts(
            self.fleet,
            ModelViews(self.fleet),
            Bodies(),
            self.sizer,
            self.dispatcher,
            StoredResponses(),
            EventSizes(self.spawn),
            lambda: Charge(self._usage, self.spawn),
            lambda: self.draining,
        )
        self.resume_memory = ResumeMemory()
        self.tracer = open_tracer()
        self._own_log_key = secrets.token_bytes(16)
        self.exchanges: set[Exchange] = set()
        self.draining = False
        self.on_drain: Callable[[], None] = lambda: None
        self.crashed: asyncio.Future[BaseException] = asyncio.get_running_loop().create_future()
        self._log = RequestLog(settings.request_log) if settings.request_log else None
        self._tasks: set[asyncio.Task[None]] = set()
        self._idle = asyncio.Event()
        self._turnstile = Turnstile()

    @property
    def ready(self) -> bool:
        return not self.draining and self.fleet.ready

    async def start(self) -> None:
        await self.fleet.update()
        for work in (self.dispatcher.run(), self.fleet.watch(), self.estimators.keep_saving()):
            self.spawn(work)
        if self.certificate:
            self.spawn(self.certificate.watch())

    def receive(self, request: web.BaseRequest) -> Incoming:
        return Incoming(request, self.config.settings, self.access, QueueSlot(self.queues))

    async def serve(
        self, request: web.BaseRequest, cors: dict[str, str], *, queued: bool
    ) -> web.StreamResponse:
        incoming = self.receive(request)
        incoming.answer_headers |= cors
        await self._turnstile.enter()
        return (await self.run(incoming, queued=queued))[0]

    async def run(
        self, incoming: Incoming, *, queued: bool, outlet: Outlet | None = None
    ) -> tuple[web.StreamResponse, RequestRecord]:
        """Take a request to an engine: through the backlog, or straight there."""
        fleet = self.fleet
        admission = (QueuedAdmission if queued else DirectAdmission)(incoming, self._parts)
        forwarder = Forwarder(
            incoming,
            admission,
            fleet,
            self.metrics,
            self.spawn,
            self.resume_memory,
            self.tracer,
            outlet,
        )
        self.exchanges.add(exchange := Exchange(incoming, admission, forwarder))
        if self.draining:
            exchange.stop(shutting_down())
        try:
            response = await exchange.run()
        finally:
            self.exchanges.remove(exchange)
            self.record(record := exchange.close())
        await next_stage()
        return response, record

    async def reload(self, config: Config) -> None:
        old, new = self.config.settings, config.settings
        if bool(self.certificate) != bool(config.tls):
            raise UserError("turning TLS on or off needs a restart")
        opened = RequestLog(new.request_log) if new.request_log else None
        closing, self._log = self._log, opened
        if fixed := [key for key in _NEED_RESTART if getattr(old, key) != getattr(new, key)]:
            log.warning("a change to %s takes effect at the next start", ", ".join(fixed))
            new = new.model_copy(update={key: getattr(old, key) for key in fixed})
            config = replace(config, settings=new)
        self.config, self.access, self.dispatcher.settings = config, Access(config), new
        self.metrics.tenants.add_listed(self.access.tenants)
        if self.certificate and config.tls:
            self.certificate.use(new.tls, config.tls)
        if closing:
            await asyncio.to_thread(closing.close)
        await self.fleet.update(config)

    async def drain(self) -> None:
        """Refuse new work, and let what runs or waits finish within the grace."""
        self.draining = True
        self.on_drain()
        self.fleet.on_change()
        await self._until_idle(self.config.settings.timeouts.drain_s)

    async def close(self) -> None:
        self.draining = True
        if self.exchanges:
            log.warning("ending %d requests that did not finish in time", len(self.exchanges))
        for exchange in list(self.exchanges):
            exchange.stop(shutting_down())
        await self._until_idle(_LAST_ANSWERS_S)
        for exchange in list(self.exchanges):  # Stalled uploads and readers.
            exchange.forwarder.cut_off()
        await self._until_idle(_LAST_ANSWERS_S)
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self.fleet.close()
        self.sizer.close()
        self._parts.bodies.close()
        if self.dispatcher.shared:
            await self.dispatcher.shared.close()
        if self._usage.store:
            await self._usage.store.close()
        await self.estimators.save()
        if self.tracer:
            await self.tracer.close()
        if self._log:
            await asyncio.to_thread(self._log.close)

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._reap)

    def record(self, record: RequestRecord) -> None:
        """A request has ended."""
        if not self.exchanges:
            self._idle.set()
        self.metrics.record(record)
        log_key = self.config.log_key or self._own_log_key
        if self._log and not self._log.write(record.log_line(log_key)):
            self.metrics.dropped_log_lines.inc()

    def _reap(self, task: asyncio.Task[None]) -> None:
        self._tasks.remove(task)
        # A gateway that has lost its dispatcher must exit, not look healthy.
        if not task.cancelled() and (error := task.exception()) and not self.crashed.done():
            self.crashed.set_result(error)

    async def _until_idle(self, timeout_s: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while self.exchanges:
                    self._idle.clear()
                    await self._idle.wait()
