"""What answers at one URL: its connections, its kind, its models, and whether it is up."""

import asyncio
import errno
import os
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from gateway.backends.fetch import Reply, fetch
from gateway.backends.health import Liveness
from gateway.backends.identity import (
    PASSING_TROUBLE,
    Pages,
    find_workers,
    identify,
    read_cards,
    route_in,
)
from gateway.backends.kinds import KINDS, Facts
from gateway.backends.signs import Signs
from gateway.backends.wire import Headers, Pool
from gateway.config.resolve import Target
from gateway.config.settings import Timeouts

ANY_MODEL = "*"
_IDENTIFY_EVERY_PROBES = 15  # Adapters come and go, and a restart may change the cache's size.
_FIRST_LOOKS = 8  # They miss the second of two engines once in 128 times.
_LOADS_AT_ONCE = 16  # Of adapters, so that many unknown names take few connections.
_OWN_SHORTAGES = (errno.EMFILE, errno.ENFILE)  # They say nothing about the engine.


class Address:
    def __init__(
        self, url: str, target: Target, timeouts: Timeouts, server_name: str | None = None
    ) -> None:
        self.url = url
        self.target = target
        self.timeouts = timeouts
        self.pool = Pool(url, target.tls, server_name)
        self.liveness = Liveness()
        self.kind = KINDS.get(target.backend.kind, KINDS["generic"])
        self.facts = Facts()
        self.pages = Pages()
        self.signs = Signs()
        self.cards: list[dict[str, Any]] | None = None  # None where /v1/models gave no list.
        self.identified = False
        self._probes = 0

    @property
    def hidden_fleet(self) -> str | None:
        """If several engines are behind it: how that is known, and how to list them."""
        return self.signs.finding

    @property
    def ranks(self) -> tuple[str, ...]:
        """The labels of the data-parallel ranks that a request can choose from."""
        return () if self.hidden_fleet else self.facts.ranks

    def authorize(self, client_credentials: Headers) -> Headers:
        key = self.target.api_key
        return [(b"authorization", f"Bearer {key}".encode())] if key else client_credentials

    def reconfigure(self, target: Target, timeouts: Timeouts) -> None:
        self.target, self.timeouts, self._probes = target, timeouts, 0
        self.pool.use(target.tls)

    def connection_failed(self, error: OSError) -> None:
        if error.errno not in _OWN_SHORTAGES:
            self.liveness.probed(_describe(error) + _ignored_proxy(self.url))

    async def get(self, path: str, alone: bool = False) -> Reply:
        return await fetch(self.pool, path, self.authorize([]), self.timeouts.probe_s, alone=alone)

    async def get_optional(self, path: str, alone: bool = False) -> Reply:
        try:
            return await self.get(path, alone)
        except OSError:
            return Reply(0, b"")

    async def probe(self) -> None:
        reads, was_down = self.pool.reads, bool(self.liveness.problem)
        try:
            # Only its kind tells which health page costs nothing.
            if known := self.identified:
                await self._ask_health()
            if was_down or self._probes % _IDENTIFY_EVERY_PROBES == 0:
                await self._identify()
            if not known:
                await self._ask_health()
            if was_down or self._probes % _IDENTIFY_EVERY_PROBES == 0:
                await self._look_for_a_fleet(was_down)
            self.liveness.probed(None)
            self._probes += 1
        except _Unwell as error:
            self.liveness.probed(str(error))
        except TimeoutError:
            self.liveness.timed_out(self.pool.reads > reads, _ignored_proxy(self.url))
        except OSError as error:
            self.connection_failed(error)

    async def read_metrics(self) -> bytes:
        """On a new connection, since a Kubernetes Service keeps each one on a single pod."""
        reply = await self.get_optional(self.pages.metrics, alone=True)
        return reply.body if reply.status == 200 else b""

    async def list_models(self, wanted: Sequence[str]) -> None:
        """Between probes, for adapters that may just have been loaded or unloaded."""
        if self.kind.loads_adapters_on_demand:
            for start in range(0, len(wanted), _LOADS_AT_ONCE):
                group = wanted[start : start + _LOADS_AT_ONCE]
                if not any(await asyncio.gather(*map(self._ask_to_load, group))):
                    break  # The engine is down or hangs, so the other groups would only time out.
        with suppress(OSError):
            if (cards := read_cards(await self.get("/v1/models"))) is not None:
                self.cards = cards

    async def _ask_to_load(self, adapter: str) -> bool:
        """Ask the engine to load an adapter, and return whether it answered at all.

        Any request that names an adapter loads it, and counting a token is the cheapest.
        """
        path, document = self.kind.count_text("a")
        document["model"] = adapter
        try:
            await fetch(self.pool, path, self.authorize([]), self.timeouts.probe_s, document)
        except OSError:
            return False
        return True

    async def _ask_health(self) -> None:
        # A server without this route is alive too.
        if (status := (await self.get(self.pages.health)).status) >= 500:
            raise _Unwell(f"{self.pages.health} answers {status}")

    async def _identify(self) -> None:
        listing = await self.get("/v1/models")
        cards = read_cards(listing)
        if cards is None and listing.status in PASSING_TROUBLE:
            if self.identified:
                return
            raise _Unwell(f"/v1/models answers {listing.status}")
        if listing.status == 404 and (route := route_in(self.url)):
            raise _Unwell(f"its URL ends in the route {route}; leave that out")
        found = await identify(self.target.backend.kind, cards or [], self.get_optional)
        # A lost page must neither stop service nor lift a limit.
        in_doubt = found.doubtful or (found.kind is self.kind and self.facts.kv_tokens)
        if found.facts.kv_tokens or not (in_doubt and self.identified):
            self.kind, self.facts, self.pages = found.kind, found.facts, found.pages
        self.cards, self.identified = cards, True

    async def _look_for_a_fleet(self, was_down: bool) -> None:
        if was_down:
            self.signs.restarted()
        if self.target.backend.kind == "generic":  # The operator has said what to make of it.
            return
        if was_down or self.signs.workers is not None:
            workers = await find_workers(self.get_optional)
            if workers is not None or was_down:
                self.signs.workers = workers
        if was_down and self.kind.running_metric and not self.kind.metrics_wake_it:
            for _ in range(_FIRST_LOOKS):
                if not self.signs.compare(await self.read_metrics(), self.kind, at_once=True):
                    break


class _Unwell(Exception):
    """It answers, and cannot serve."""


def _describe(error: OSError) -> str:
    if isinstance(error, TimeoutError):
        return "it did not accept a connection in time"
    return str(error) or "it closed the connection"


def _ignored_proxy(url: str) -> str:
    names = (f"{url.partition(':')[0]}_proxy", "all_proxy")
    name = next((each for each in os.environ if each.lower() in names and os.environ[each]), None)
    return f"; {name} is ignored, as engines are reached without a proxy" if name else ""
