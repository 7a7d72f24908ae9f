"""Keeps every open batch going, and decides whose lines go to the scheduler next.

The scheduler shares the engines among tenants, and starts each tenant's lines in the order given.
So only a few lines of a tenant and model wait there, and they are topped up as they start. That
fills a fleet of any size, and lets a batch that becomes urgent take over at once.
"""

import asyncio
import logging
from collections import Counter, defaultdict
from collections.abc import Coroutine, Iterator
from contextlib import suppress
from typing import Any

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily

from gateway.backends.engine import Engine
from gateway.batches import objects
from gateway.batches.objects import EMBEDDINGS, WINDOW_S, Batch
from gateway.batches.run import Run
from gateway.batches.store import DISK_ERRORS, Store, cause
from gateway.server.service import Service

log = logging.getLogger("sortedf")

SWEEP_S = 60.0
_TICK_S = 0.1
_URGENT_S = WINDOW_S / 2
_TURN_LINES, _TURN_BYTES = 32, 256 << 10  # Started at once, which holds the event loop.
_WAITING_LINES, _WAITING_BYTES = 128, 4 << 20  # For each engine.
_MOST_LINES = 2048  # For each engine, in case the scheduler holds none back.
# Embeddings are not scheduled, so these bound what an engine gets.
_EMBEDDING_LINES, _EMBEDDING_BYTES = 64, 256 << 10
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
            lanes: dict[tuple[str, str, bool], list[Run]] = defaultdict(list)
            for run in self.runs.values():
                batch = run.batch
                if run.stopped or batch.status == "validating":
                    run.changed.set()
                elif self._service.draining:
                    run.withdraw()
                elif model := self._service.fleet.model_for(batch.model or None):
                    lanes[model, batch.tenant, batch.endpoint == EMBEDDINGS].append(run)
            for (model, tenant, embeds), runs in lanes.items():
                if not self.no_room(tenant):
                    peers = [e for key, e in lanes.items() if key[::2] == (model, embeds)]
                    await self._feed(model, runs, peers, embeds)

    async def _feed(
        self, model: str, runs: list[Run], peers: list[list[Run]], embeds: bool
    ) -> None:
        """`runs` are one tenant's, and `peers` those of every tenant that uses these engines."""
        engines = [each for each in self._service.fleet.by_model.get(model, ()) if each.serving]
        if not engines or not (ready := [run for run in runs if run.has_lines]):
            return
        if embeds:
            held = [attempt for lane in peers for run in lane for attempt in run.attempts]
            alone = self._alone(model, engines, len(held))
            lines = len(engines) * (_EMBEDDING_LINES if alone else 1) - len(held)
            size = len(engines) * _EMBEDDING_BYTES
        else:
            held = [attempt for run in runs for attempt in run.waiting()]
            share = max(2, len(engines) * _WAITING_LINES // len(peers))
            running = sum(len(run.attempts) for run in runs)
            if len(held) > share // 2 or running > len(engines) * _MOST_LINES:
                return
            lines, size = share - len(held), len(engines) * _WAITING_BYTES // len(peers)
        size -= sum(attempt.line.size for attempt in held)
        if lines <= 0 or size <= 0:
            return
        run = min(ready, key=lambda run: min(run.batch.expires_at - objects.now(), _URGENT_S))
        if run.batch.id in self.runs:
            self.runs[run.batch.id] = self.runs.pop(run.batch.id)
        try:
            await run.start_lines(min(lines, _TURN_LINES), min(size, _TURN_BYTES))
        except DISK_ERRORS as error:
            log.warning("batch %s cannot read its lines: %s", run.batch.id, cause(error))
            await asyncio.sleep(1)
        self._poked.set()

    def _alone(self, model: str, engines: list[Engine], own: int) -> bool:
        now_s = asyncio.get_running_loop().time()
        if sum(each.passing_through for each in engines) > own or any(
            not job.background for each in engines for job in each.ledger.jobs
        ):
            self._interactive_at_s[model] = now_s
        return now_s - self._interactive_at_s.get(model, -_QUIET_S) >= _QUIET_S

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
