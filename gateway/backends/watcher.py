"""Probes one address, keeps an `Engine` for it or for each of its ranks, and reads their gauges.

An engine that is no longer wanted is retired: it gets nothing new, and is dropped once its requests
have ended. If it comes back before that, it keeps its state.
"""

import asyncio
import logging
from collections.abc import Callable

from gateway.backends.address import Address
from gateway.backends.engine import Engine
from gateway.backends.exposition import split_by
from gateway.backends.reports import ReportCleaner

log = logging.getLogger("sortedf")


class Watcher:
    def __init__(self, address: Address, optimistic: bool, on_change: Callable[[], None]) -> None:
        self.address = address
        self.engines: dict[int | None, Engine] = {}  # By rank.
        self.wanted = True
        self.probed = asyncio.Event()
        self._optimistic = optimistic
        self._on_change = on_change
        self._hid = False
        self._cleaner = ReportCleaner()
        self._task = asyncio.create_task(self._watch())

    def close(self) -> None:
        self._task.cancel()
        for engine in self.engines.values():
            engine.close()
        self.address.pool.close()
        self.probed.set()

    def arrange(self) -> None:
        """Bring the engines in line with what is known of the address."""
        address = self.address
        ranks = [*range(len(address.ranks))] or [None] if self.wanted else []
        before = [*self.engines]
        drained = bool(before) and all(each.drained for each in self.engines.values())
        for rank in ranks:
            if rank not in self.engines:
                self.engines[rank] = Engine(address, rank, self._optimistic, self._on_change)
                self.engines[rank].drained = drained
        for rank, engine in list(self.engines.items()):
            engine.retired = rank not in ranks
            if engine.retired and engine.empty:
                del self.engines[rank]
                engine.close()
        for engine in self.engines.values():
            engine.publish()
        if before != [*self.engines]:
            self._cleaner = ReportCleaner()
            self._on_change()
        if address.hidden_fleet and not self._hid:
            log.warning("%s hides several engines: %s", address.url, address.hidden_fleet)
        self._hid = bool(address.hidden_fleet)

    def _active_engines(self) -> list[Engine]:
        return [each for each in self.engines.values() if not each.retired]

    async def _watch(self) -> None:
        address = self.address
        while True:
            try:
                await address.probe()
                self.arrange()
                if self.wanted and address.kind.running_metric and not address.liveness.problem:
                    await self._read_gauges()
                for engine in self.engines.values():
                    engine.check_progress()
                self.arrange()
            except Exception:  # An engine that is no longer probed could never come back.
                log.exception("probing engine %s failed inside the gateway", address.url)
            self.probed.set()
            await asyncio.sleep(address.timeouts.probe_interval_s)

    async def _read_gauges(self) -> None:
        address, kind = self.address, self.address.kind
        engines = self._active_engines()
        if kind.metrics_wake_it and not any(each.state.jobs for each in engines):
            return
        page = await address.read_metrics()
        pages = split_by(page, kind.rank_label, address.ranks) if address.ranks else [page]
        reports = [kind.report(each) for each in pages]
        if not any(reports):
            loads = await kind.reports_without_metrics(address.get_optional)
            reports = [*loads] if len(loads) == len(pages) else reports
        address.signs.compare(page, kind)
        if engines != self._active_engines() or len(reports) != len(engines):
            return  # It was rearranged meanwhile.
        readings = self._cleaner.read(engines, reports, page)
        if len(counts := [each.requests for each in readings if each.requests]) == len(engines):
            address.signs.count(counts)
        if address.hidden_fleet:
            engines[0].note_gauges(None, b"")
            engines[0].observe(None, 0.0)
            engines[0].health.asleep = False
            return
        for engine, report, part, reading in zip(engines, reports, pages, readings, strict=True):
            engine.note_gauges(report, part)
            engine.observe(reading.report, reading.bypass_usage)
        running = any(each and each.running for each in reports)
        suspect = any(each.health.asleep or (each.state.jobs and not running) for each in engines)
        asleep = await kind.asleep(page, address.get_optional, suspect)
        for engine in engines:
            engine.health.asleep = asleep
