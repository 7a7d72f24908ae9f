"""One engine: its connections, its ledger, and what probes have found out about it."""

import asyncio
import errno
import logging
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from gateway.backends.exposition import total
from gateway.backends.fetch import Reply, fetch
from gateway.backends.health import Health
from gateway.backends.identity import PASSING_TROUBLE, identify, read_cards, route_in
from gateway.backends.kinds import KINDS, Facts
from gateway.backends.wire import Headers, Pool
from gateway.config.resolve import Target
from gateway.config.settings import Timeouts
from gateway.dialects.fields import positive
from gateway.scheduling.engine.capacity import Capacity
from gateway.scheduling.engine.ledger import Ledger
from gateway.scheduling.engine.memory import Report

log = logging.getLogger("sortedf")

ANY_MODEL = "*"
_IDENTIFY_EVERY_PROBES = 15  # Adapters come and go, and a restart may change the cache's size.
_MAX_COUNTS_AT_ONCE = 64  # A burst must not flood the engine's front end instead of its cache.
_OWN_SHORTAGES = (errno.EMFILE, errno.ENFILE)  # They say nothing about the engine.
_CONTRADICTION = 1.5  # A budget that is off by this factor is no mere margin.
_FULL = 0.9  # Of the cache. From here on, a queue may be for memory.
_DEFAULTS = Capacity(1 << 40)


class Engine:
    def __init__(
        self,
        url: str,
        target: Target,
        timeouts: Timeouts,
        *,
        server_name: str | None = None,
        optimistic: bool = False,
        on_change: Callable[[], None] = lambda: None,
    ) -> None:
        self.url = url
        self.target = target
        self.timeouts = timeouts
        self.pool = Pool(url, target.tls, server_name)
        self.ledger = Ledger(url, _DEFAULTS, optimistic)
        self.ledger.open = False
        self.health = Health()
        self.kind = KINDS.get(target.backend.kind, KINDS["generic"])
        self.facts = Facts()
        self.cards: list[dict[str, Any]] | None = None  # None where /v1/models gave no list.
        self.models: tuple[str, ...] = ()
        self.identified = False
        self.metrics_up = False
        self.worked_at_s = self.queued_at_s = -math.inf  # When its metrics last showed either.
        self.budget_contradicted = False
        self.retired = False
        self.passing_through = 0
        self.attempts = {"answered": 0, "busy": 0, "failed": 0}
        self.counting = asyncio.Semaphore(_MAX_COUNTS_AT_ONCE)
        self.count_again_at_s = -math.inf
        self._on_change = on_change
        self._probes = 0
        self._work: tuple[int | None, float | None] | None = None
        self._announced: str | None = None
        self._resume: asyncio.TimerHandle | None = None

    @property
    def kv_budget(self) -> int | None:
        return self.target.kv_budget or self.facts.kv_tokens

    @property
    def lacks_budget(self) -> bool:
        return not (self.kv_budget or self.facts.cacheless)

    @property
    def learned_tokens(self) -> int | None:
        """What its cache is found to hold, for requests like the recent ones."""
        return self.ledger.memory.learned_tokens if self.kv_budget else None

    @property
    def correction_tokens(self) -> float:
        """What it holds for requests that the ledger does not know."""
        return self.ledger.memory.around_tokens

    @property
    def problem(self) -> str | None:
        """Why it cannot serve."""
        if self.health.asleep:
            return self.health.problem or "it is asleep or paused"
        if self.health.problem or not self.lacks_budget:
            return self.health.problem
        return (
            "it does not report its KV cache size; pass --kv-budget TOKENS "
            f"(or set kv_budget for this backend) to {self.kind.budget_advice}"
        )

    @property
    def serving(self) -> bool:
        return not self.retired and not self.problem

    def authorize(self, client_credentials: Headers) -> Headers:
        key = self.target.api_key
        return [(b"authorization", f"Bearer {key}".encode())] if key else client_credentials

    def reconfigure(self, target: Target, timeouts: Timeouts) -> None:
        self.target, self.timeouts, self.pool.tls = target, timeouts, target.tls
        self.retired, self._probes = False, 0
        self.publish()

    def concluded(self) -> None:
        self.attempts["answered"] += 1
        self.health.concluded()

    def was_busy(self) -> None:
        self.attempts["busy"] += 1
        self.health.was_busy(asyncio.get_running_loop().time())
        self.publish()

    def failed(self, has_stand_in: bool) -> None:
        self.attempts["failed"] += 1
        self.health.failed(asyncio.get_running_loop().time(), has_stand_in)
        self.publish()

    def connection_failed(self, error: OSError) -> None:
        if error.errno not in _OWN_SHORTAGES:
            self.health.probed(_describe(error))
            self.publish()

    async def get(self, path: str) -> Reply:
        return await fetch(self.pool, path, self.authorize([]), self.timeouts.probe_s)

    async def watch(self, probed: asyncio.Event) -> None:
        try:
            while True:
                try:
                    await self.probe()
                except Exception:  # An engine that is no longer probed could never come back.
                    log.exception("probing engine %s failed inside the gateway", self.url)
                probed.set()
                await asyncio.sleep(self.timeouts.probe_interval_s)
        finally:
            probed.set()

    async def probe(self) -> None:
        reads = self.pool.reads
        try:
            # A server without this route is alive too.
            if (status := (await self.get("/health")).status) >= 500:
                self.health.probed(f"/health answers {status}")
            else:
                if self.problem or self._probes % _IDENTIFY_EVERY_PROBES == 0:
                    await self._identify()
                self.health.probed(None)
                self._probes += 1
        except TimeoutError:
            self.health.timed_out(showed_life=self.pool.reads > reads)
        except OSError as error:
            self.connection_failed(error)
        self.publish()
        if not (self.health.problem or self.retired) and self.kind.running_metric:
            await self._read_metrics()

    async def list_models(self, wanted: str | None = None) -> None:
        """Between probes, for an adapter that may just have been loaded or unloaded."""
        with suppress(OSError):
            if wanted and self.kind.loads_adapters_on_demand:  # Any request for it loads it.
                path, document = self.kind.count_text("a")
                document["model"] = wanted
                await fetch(self.pool, path, self.authorize([]), self.timeouts.probe_s, document)
            if (cards := read_cards(await self.get("/v1/models"))) is not None:
                self.cards = cards
                self.publish()

    def publish(self) -> None:
        """Bring the ledger and the fleet in line with what is known."""
        backend, facts, loop = self.target.backend, self.facts, asyncio.get_running_loop()
        listed = [card["id"] for card in self.cards or ()]
        contexts = (positive(card.get("max_model_len")) for card in self.cards or ())
        context = facts.context_tokens or next(filter(None, contexts), None)
        caching = facts.prefix_caching if backend.prefix_caching is None else backend.prefix_caching
        self.ledger.refused_routes = self.kind.refused_routes
        self.ledger.capacity = Capacity(
            kv_tokens=self.kv_budget or (_DEFAULTS.kv_tokens if facts.cacheless else 1),
            block_tokens=facts.block_tokens or 1,
            max_sequences=backend.max_sequences or facts.max_sequences or _DEFAULTS.max_sequences,
            max_prefill_tokens=backend.max_prefill_tokens or _DEFAULTS.max_prefill_tokens,
            context_tokens=backend.context_tokens or context,
            prefix_caching=caching and not self.kind.hard,
            up_front_tokens=self.kind.up_front_tokens,
            hard=self.kind.hard,
            capped=bool(self.target.kv_budget),
            kept_back_share=self.kind.kept_back_share,
            most_kept_back_tokens=self.kind.most_kept_back_tokens,
        )
        paused_s = self.health.paused_until_s - loop.time()
        if self._resume:
            self._resume.cancel()
        self._resume = loop.call_later(paused_s, self.publish) if paused_s > 0 else None
        before = self.models, self.ledger.open, self._announced
        self.models = backend.models or tuple(listed) or (ANY_MODEL,) * self.identified
        self.ledger.open = self.serving and paused_s <= 0
        self._announce()
        if before != (self.models, self.ledger.open, self._announced):
            self._on_change()

    async def _identify(self) -> None:
        listing = await self.get("/v1/models")
        cards = read_cards(listing)
        if cards is None and listing.status in PASSING_TROUBLE:
            if self.identified:
                return
            raise ConnectionError(f"/v1/models answers {listing.status}")
        if listing.status == 404 and (route := route_in(self.url)):
            raise ConnectionError(f"its URL ends in the route {route}; leave that out")
        kind, facts, doubtful = await identify(
            self.target.backend.kind, cards or [], self._get_optional
        )
        # A lost page must neither stop service nor lift a limit.
        in_doubt = doubtful or (kind is self.kind and self.facts.kv_tokens)
        if facts.kv_tokens or not (in_doubt and self.identified and not self.lacks_budget):
            self.kind, self.facts = kind, facts
        self.cards, self.identified = cards, True

    async def _get_optional(self, path: str) -> Reply:
        try:
            return await self.get(path)
        except OSError:
            return Reply(0, b"")

    async def _read_metrics(self) -> None:
        reply = await self._get_optional("/metrics")
        page = reply.body if reply.status == 200 else b""
        report = self.kind.report(page) or await self.kind.report_without_metrics(
            self._get_optional
        )
        self.metrics_up, now_s = report is not None, asyncio.get_running_loop().time()
        self.ledger.observe(report and self._with_adapters(report), now_s)
        self._check_budget()
        if report:
            work = total(page, self.kind.output_metric), report.usage
            if self._work not in (None, work) and report.running:
                self.worked_at_s = now_s
            if report.waiting or report.deferred:
                self.queued_at_s = now_s
            self._work = work
        idle = not (report and report.running)
        suspect = self.health.asleep or (idle and bool(self.ledger.jobs))
        if await self.kind.asleep(page, self._get_optional, suspect) != self.health.asleep:
            self.health.asleep = not self.health.asleep
            self.publish()

    def _with_adapters(self, report: Report) -> Report:
        """While several adapters are in use, an unexplained queue is no sign of a full engine."""
        if self.kind.explains_queue or (report.usage or 0) >= _FULL:
            return report
        if len({job.model for job in self.ledger.jobs}) < 2:
            return report
        return report._replace(waiting=0, deferred=report.deferred + report.waiting)

    def _check_budget(self) -> None:
        budget, learned = self.target.kv_budget, self.ledger.memory.learned_tokens
        contradicted = bool(budget and not 1 / _CONTRADICTION < learned / budget < _CONTRADICTION)
        if contradicted and not self.budget_contradicted:
            log.warning(
                "engine %s holds about %d tokens of requests like the recent ones, but its "
                "kv_budget is %d; the smaller applies",
                *(self.url, learned, budget),
            )
        self.budget_contradicted = contradicted

    def _announce(self) -> None:
        budget = f"KV budget {self.kv_budget}" if self.kv_budget else "no KV cache"
        state = self.problem or f"{self.kind.name}, {budget}"
        if state != self._announced and self.problem:
            log.warning("engine %s is not usable: %s", self.url, state)
        elif state != self._announced:
            log.info("engine %s is up: %s", self.url, state)
        self._announced = state


def _describe(error: OSError) -> str:
    if isinstance(error, TimeoutError):
        return "it did not accept a connection in time"
    return str(error) or "it closed the connection"
