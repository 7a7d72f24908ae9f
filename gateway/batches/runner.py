"""Keeps every open batch going, and decides whose lines go to the scheduler next.

The scheduler shares the engines among tenants, and starts each tenant's lines in the order given.
So only a few lines of a tenant and model wait there, and they are topped up as they start. That
fills a fleet of any size, and lets a batch that becomes urgent take over at once.
"""

import asyncio
import logging
import math
from collections import Counter, defaultdict
from collections.abc import Coroutine, Iterable, Iterator
from contextlib import suppress
from typing import Any

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily

from gateway.backends.engine import Engine
from gateway.batches import objects
from gateway.batches.objects import EMBEDDINGS, WINDOW_S, Batch
from gateway.batches.run import DISK_RETRY_S, Run
from gateway.batches.store import DISK_ERRORS, Store, cause
from gateway.server.service import Service

log = logging.getLogger("sortedf")

SWEEP_S = 60.0
_TICK_S = 0.1
_URGENT_S = WINDOW_S / 2
_TURN_LINES, _TURN_BYTES = 32, 256 << 10  # Started at once, which holds the event loop.
_WAITING_LINES, _WAITING_BYTES = 128, 4 << 20  # For each engine.
# In case the scheduler holds none back: for an engine, and for an address that may hide a fleet.
_MOST_LINES, _MOST_HIDDEN_LINES = 2048, 16_384
# Embeddings are not held back, nor is anything under --observe. These bound what an engine gets.
_DIRECT_LINES, _DIRECT_BYTES = 64, 256 << 10
_QUIET_S = 10.0  # An engine gets them one at a time until it has had no other request for so long.


class Runner:
    def __init__(self, store: Store, service: Service) -> None:
        self.runs: dict[str, Run] = {}  # The one whose turn is next comes first.
        self.uploading_bytes: Counter[str] = Counter()  # By tenant.
        self.adding = asyncio.Lock()  # Held from the check of the limits until a batch is open.
        self._store = store
        self._service = service
        self._validating = asyncio.Lock()
        self._poked = asyncio.Event()
        self._tasks: set[asyncio.Task[None]] = set()
        self._interactive_at_s: dict[str, float] = {}  # By model.

    async def start(self) -> None:
        for batch in await self._store.open_batches():
            self.add(batch)
        self._spawn(self._keep_feeding())
        self._spawn(self._keep_sweeping())

    async def close(self) -> None:
        async with self.adding:
            runs = list(self.runs.values())
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await asyncio.gather(*(run.close() for run in runs))

    def add(self, batch: Batch) -> None:
        self.runs[batch.id] = run = Run(batch, self._store, self._service, self._poked.set)
        self._spawn(self._live(run))
        self._poked.set()

    def no_room(self, tenant: str, wanted_bytes: int = 0) -> str | None:
        """Why the tenant may not store so much more, if it may not."""
        limits, used = self._service.config.settings.limits, self._store.used_bytes
        own = used.get(tenant, 0) + self.uploading_bytes[tenant]
        if own + wanted_bytes > (limit := limits.max_tenant_batch_bytes):
            return f"Your files may take {limit} bytes (max_tenant_batch_bytes). Delete some."
        everyone = sum(used.values()) + self.uploading_bytes.total()
        if everyone + wanted_bytes > (limit := limits.max_batch_dir_bytes):
            return f"All files together may take {limit} bytes (max_batch_dir_bytes)."
        return None

    def collect(self) -> Iterator[Metric]:
        lines = sum(run.batch.unfinished for run in list(self.runs.values()))
        stored = sum(self._store.used_bytes.values())
        yield GaugeMetricFamily("sortedf_batch_unfinished_lines", "Lines without a result.", lines)
        yield GaugeMetricFamily("sortedf_batch_stored_bytes", "Used in the batch folder.", stored)

    async def _live(self, run: Run) -> None:
        await run.live(self._validating)
        batch = self.runs.pop(run.batch.id).batch
        counts = batch.total, batch.completed, batch.failed
        log.info(
            "batch %s is %s: %d lines, %d completed, %d failed", batch.id, batch.status, *counts
        )
        await self._sweep()  # Its input may have been deleted while it ran.

    async def _keep_feeding(self) -> None:
        while True:
            # Nothing announces that an engine is back, or that a batch's time is up.
            with suppress(TimeoutError):
                async with asyncio.timeout(_TICK_S if self.runs else None):
                    await self._poked.wait()
            self._poked.clear()
            for (model, embeds), by_tenant in self._lanes().items():
                engines = [e for e in self._service.fleet.by_model.get(model, ()) if e.serving]
                for tenant, runs in by_tenant.items() if engines else ():
                    if embeds or self._service.config.settings.observe:
                        room = self._room_on_engines(model, engines, by_tenant.values())
                    else:
                        room = _room_in_backlog(engines, runs, len(by_tenant))
                    if min(room) > 0 and not self.no_room(tenant):
                        await self._give_turn(runs, *room)

    def _lanes(self) -> dict[tuple[str, bool], dict[str, list[Run]]]:
        """The running batches, by model and whether they embed, then by tenant. Wakes the rest."""
        lanes: dict[tuple[str, bool], dict[str, list[Run]]] = defaultdict(lambda: defaultdict(list))
        for run in self.runs.values():
            batch = run.batch
            if run.stopped or batch.status == "validating":
                run.changed.set()
            elif self._service.draining:
                run.withdraw()
            elif model := self._service.fleet.model_for(batch.model or None):
                lanes[model, batch.endpoint == EMBEDDINGS][batch.tenant].append(run)
        return lanes

    async def _give_turn(self, runs: list[Run], lines: int, size: int) -> None:
        if not (ready := [run for run in runs if run.has_lines]):
            return
        run = min(ready, key=lambda run: min(run.batch.expires_at - objects.now(), _URGENT_S))
        if run.batch.id in self.runs:
            self.runs[run.batch.id] = self.runs.pop(run.batch.id)
        try:
            await run.start_lines(min(lines, _TURN_LINES), min(size, _TURN_BYTES))
        except DISK_ERRORS as error:
            log.warning("batch %s cannot read its lines: %s", run.batch.id, cause(error))
            await asyncio.sleep(DISK_RETRY_S)
        self._poked.set()

    def _room_on_engines(
        self, model: str, engines: list[Engine], lanes: Iterable[list[Run]]
    ) -> tuple[int, int]:
        sizes = [attempt.line.size for runs in lanes for run in runs for attempt in run.attempts]
        now_s = asyncio.get_running_loop().time()
        if sum(each.passing_through for each in engines) > len(sizes) or any(
            not job.background for each in engines for job in each.state.jobs
        ):
            self._interactive_at_s[model] = now_s
        alone = now_s - self._interactive_at_s.get(model, -math.inf) >= _QUIET_S
        lines = len(engines) * (_DIRECT_LINES if alone else 1)
        return lines - len(sizes), len(engines) * _DIRECT_BYTES - sum(sizes)

    async def _keep_sweeping(self) -> None:
        while True:
            await self._sweep()
            await asyncio.sleep(SWEEP_S)

    async def _sweep(self) -> None:
        try:
            await self._store.sweep()
        except DISK_ERRORS as error:
            log.warning("expired batch files cannot be removed: %s", cause(error))

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._reap)

    def _reap(self, task: asyncio.Task[None]) -> None:
        self._tasks.remove(task)
        crashed = self._service.crashed
        if not task.cancelled() and (error := task.exception()) and not crashed.done():
            crashed.set_result(error)


def _room_in_backlog(engines: list[Engine], runs: list[Run], tenants: int) -> tuple[int, int]:
    """The lines and bytes that one tenant may add. It is topped up once half have started."""
    sizes = [attempt.line.size for run in runs for attempt in run.waiting()]
    lines = max(2, len(engines) * _WAITING_LINES // tenants)
    most = sum(
        _MOST_HIDDEN_LINES if e.state.capacity.size_unknown else _MOST_LINES for e in engines
    )
    if len(sizes) > lines // 2 or sum(len(run.attempts) for run in runs) >= most:
        return 0, 0
    return lines - len(sizes), len(engines) * _WAITING_BYTES // tenants - sum(sizes)
