"""Keeps this replica's account of each engine in step with the other replicas'.

Each replica admits by its own fit test, with the others' requests drawn into its accounts. Redis
accepts an admission unless another replica has meanwhile added requests that may not fit beside
it. Replicas also publish their best waiting job, and leave the room to a better one elsewhere.
"""

import asyncio
import logging
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from typing import Any

from gateway.scheduling.claims import Claim, ClaimKind
from gateway.scheduling.engine.kv import Holdings, KvLine
from gateway.scheduling.engine.state import EngineState
from gateway.scheduling.job import Job
from gateway.scheduling.scheduler import Scheduler
from gateway.sharing.store import RedisStore, StoreDown, Write
from gateway.sharing.turns import SharedTurns

log = logging.getLogger("sortedf")

_CLAIMS = "claims"
_ENGINE = "engine "  # Starts the key of a claim on one engine. Any other key is a model.
_CHEAP = 1  # Earlier releases' kind for a cost that may pass an age.
_RENEWALS_PER_LEASE = 10
_SETTLING_RENEWALS = 3  # After an outage, how long the others get to write their holdings again.
_CLAIM_RENEWALS = 3  # An older claim may be a dead replica's.


class SharedBudget:
    def __init__(
        self,
        store: RedisStore,
        scheduler: Scheduler,
        engines: Callable[[], Iterable[EngineState]],
        expected_replicas: int,
        lease_s: float,
    ) -> None:
        self.up = True
        self.replicas = expected_replicas
        self.renew_s = lease_s / _RENEWALS_PER_LEASE
        self.turns = SharedTurns(scheduler)
        self._lease_s = lease_s
        self._store = store
        self._scheduler = scheduler
        self._engines = engines
        self._loop = asyncio.get_running_loop()
        # By subject and replica: the payload, and when it was written on this loop's clock.
        self._entries: dict[str, dict[str, tuple[Any, float]]] = {}
        self._written: dict[str, tuple[Any, float]] = {}  # The same, of this replica's own.
        self._cautious_until_s = self._swept_s = -math.inf
        self._reconnecting: asyncio.Task[None] | None = None

    async def settle(self, admitted: Sequence[Job]) -> Collection[EngineState]:
        """Publish a round of admissions. Return the engines on which they must be taken back."""
        engines = {engine.name: engine for engine in self._engines()}
        refused: set[str] = set()
        turns = self.turns.take_writes()  # Those of an outage would pass for news after it.
        if self.up:
            grown = {self._scheduler.engine_of(job) for job in admitted}
            writes = [self._holdings(each, each in grown) for each in engines.values()]
            try:
                refused = await self._exchange([*writes, self._claims(), *turns], engines)
            except StoreDown as error:
                self._fall_back(error, engines.values())
        cautious = not self.up or self._loop.time() < self._cautious_until_s
        for engine in engines.values():
            engine.share = 1 / self.replicas if cautious else 1.0
        return [engines[name] for name in refused]

    async def close(self) -> None:
        if self._reconnecting:
            self._reconnecting.cancel()
        if self.up:
            goodbyes = [Write(name, None) for name in self._written]
            with suppress(StoreDown):
                await self._store.exchange(goodbyes, self._lease_s)
        await self._store.close()

    def _is_due(self, subject: str, state: Any) -> bool:
        """Whether to write: the state has changed, or its lease needs renewal."""
        before, written_s = self._written.get(subject, (None, -math.inf))
        if state == before and (state is None or self._loop.time() - written_s < self.renew_s):
            return False
        self._written[subject] = state, self._loop.time()
        if state is None:
            del self._written[subject]
        return True

    def _holdings(self, engine: EngineState, grown: bool) -> Write | None:
        if not self._is_due(engine.name, engine.changes if engine.jobs else None):
            return None
        engine.advance(self._loop.time())
        lines, sequences = engine.holdings()
        payload = [sequences, [[round(value) for value in line] for line in lines]]
        peak_tokens = math.ceil(sum(line.tokens_at(line.end) for line in lines))
        spare_sequences = engine.capacity.max_sequences - engine.sequences
        spare = (int(engine.spare_tokens), spare_sequences) if grown else None
        return Write(engine.name, payload if lines else None, max(0, peak_tokens), sequences, spare)

    def _claims(self) -> Write | None:
        here = self._scheduler.claims.local
        best = {_ENGINE + name: claim for name, claim in here.items()}
        # Replicas of earlier releases read only a model's claim, and once late only compare ages.
        hears_ages = any(c.kind == ClaimKind.AGE for c in self._scheduler.claims.remote.values())
        # Each pool's first model stands for it, or hundreds of adapters would fill every write.
        first_models = {pool: model for model, pool in reversed(self._scheduler.pools.items())}
        for pool, model in first_models.items():
            if of_model := [here[name] for name in here if name in pool.placement.by_name]:
                best[model] = min(of_model).by_age() if hears_ages else min(of_model)
        claims = {
            # Rounded, so that a rank that creeps does not make a write of every round.
            key: (claim.priority, int(claim.kind), float(f"{claim.rank:.2g}"))
            for key, claim in best.items()
        }
        return Write(_CLAIMS, claims) if self._is_due(_CLAIMS, claims) else None

    async def _exchange(
        self, writes: list[Write | None], engines: dict[str, EngineState]
    ) -> set[str]:
        refused, changes = await self._store.exchange([*filter(None, writes)], self._lease_s)
        changes = self.turns.read(changes, self._loop.time())
        now_s, changed = self._loop.time(), {change.subject for change in changes}
        for replica, subject, age_s, payload in changes:
            self._entries.setdefault(subject, {})[replica] = payload, now_s - age_s
        if now_s - self._swept_s >= self.renew_s:
            self._swept_s = now_s
            changed |= self._entries.keys()
        for subject in changed:
            live = {
                replica: (payload, written_s)
                for replica, (payload, written_s) in self._entries.pop(subject).items()
                if payload is not None and now_s - written_s < self._lease_s
            }
            if live:
                self._entries[subject] = live
            if engine := engines.get(subject):
                engine.advance(now_s)
                engine.set_remote(
                    [
                        (
                            Holdings([KvLine(*line) for line in lines], sequences),
                            now_s - written_s,
                        )
                        for (sequences, lines), written_s in live.values()
                    ]
                )
        self._read_claims(now_s)
        return refused

    def _read_claims(self, now_s: float) -> None:
        others = self._entries.get(_CLAIMS, {})
        if now_s >= self._cautious_until_s:
            self.replicas = 1 + len(others)
        best: dict[str, Claim] = {}
        for claims, written_s in others.values():
            if now_s - written_s < _CLAIM_RENEWALS * self.renew_s:
                for name, (priority, kind, rank) in self._by_engine(claims).items():
                    claim = Claim(priority, ClaimKind.AGED_RANK if kind == _CHEAP else kind, rank)
                    best[name] = min(claim, best.get(name, claim))
        self._scheduler.claims.remote = best

    def _by_engine(self, claims: dict[str, Any]) -> dict[str, Any]:
        named = (key for key in claims if key.startswith(_ENGINE))
        pools = self._scheduler.pools
        return {key.removeprefix(_ENGINE): claims[key] for key in named} or {
            name: claims[model]
            for model in claims.keys() & pools.keys()
            for name in pools[model].placement.by_name
        }

    def _fall_back(self, error: StoreDown, engines: Iterable[EngineState]) -> None:
        log.warning("Redis is down (%s); using 1/%d of each budget", error, self.replicas)
        self.up = False
        self._entries, self._written, self._scheduler.claims.remote = {}, {}, {}
        for engine in engines:
            engine.set_remote([])
        self._reconnecting = asyncio.create_task(self._reconnect())

    async def _reconnect(self) -> None:
        """Apart from admissions, which must not wait for a Redis that hangs."""
        while True:
            await asyncio.sleep(self.renew_s)
            if await self._store.problem() is None:
                break
        log.info("Redis is back; sharing budgets again")
        self.up = True
        self._cautious_until_s = self._loop.time() + _SETTLING_RENEWALS * self.renew_s
