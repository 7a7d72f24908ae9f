"""What requests are placed on: an address, or one of its data-parallel ranks."""

import asyncio
import logging
import math
from collections.abc import Callable
from typing import Any

from gateway.backends.address import ANY_MODEL, Address
from gateway.backends.exposition import total
from gateway.backends.health import Health
from gateway.backends.kinds import Facts, Generic
from gateway.backends.stall import StallCheck
from gateway.backends.wire import Headers
from gateway.config.resolve import Target
from gateway.config.settings import Timeouts
from gateway.dialects.fields import positive
from gateway.scheduling.engine.calibration import Capacity, Report
from gateway.scheduling.engine.state import EngineState

__all__ = ["ANY_MODEL", "Engine"]
log = logging.getLogger("sortedf")

_MAX_COUNTS_AT_ONCE = 64  # A burst must not flood the engine's front end instead of its cache.
_CONTRADICTION = 1.5  # A budget that is off by this factor is no mere margin.
_DEFAULTS = Capacity(1 << 40)
_UNKNOWN_TOKENS = 1 << 26  # Stands in for a size that nobody states, and never binds.


class Engine:
    def __init__(
        self, address: Address, rank: int | None, optimistic: bool, on_change: Callable[[], None]
    ) -> None:
        self.address = address
        self.rank = rank
        self.url = address.url if rank is None else f"{address.url}#{rank}"  # Its name.
        self.pool = address.pool
        self.state = EngineState(self.url, _DEFAULTS, optimistic)
        self.state.open = False
        self.health = Health(address.liveness)
        self.models: tuple[str, ...] = ()
        self.metrics_up = False
        self.worked_at_s = self.queued_at_s = -math.inf  # When it last showed either.
        self.budget_contradicted = False
        self.correction_tokens = 0.0  # What it holds for requests that went around the gateway.
        self.retired = False
        self.drained = False  # An operator has taken it out of service.
        self.passing_through = 0
        self.attempts = {"answered": 0, "busy": 0, "failed": 0}
        self.counting = asyncio.Semaphore(_MAX_COUNTS_AT_ONCE)
        self.count_again_at_s = -math.inf
        self._on_change = on_change
        self._work: tuple[int | None, float | None] | None = None
        self._stall = StallCheck(address)
        self._shares_context = False
        self._announced: str | None = None
        self._resume: asyncio.TimerHandle | None = None

    @property
    def target(self) -> Target:
        return self.address.target

    @property
    def timeouts(self) -> Timeouts:
        return self.address.timeouts

    @property
    def kind(self) -> Generic:
        return self.address.kind

    @property
    def facts(self) -> Facts:
        return self.address.facts

    @property
    def cards(self) -> list[dict[str, Any]] | None:
        return self.address.cards

    @property
    def identified(self) -> bool:
        return self.address.identified

    @property
    def kv_budget(self) -> int | None:
        """None where nobody states it."""
        stated = None if self.address.hidden_fleet else self.facts.kv_tokens
        if stated and self._shares_context:
            stated = self.facts.context_tokens
        return self._share_of(self.target.kv_budget) or stated

    @property
    def learned_tokens(self) -> int | None:
        """What its cache is found to hold, for requests like the recent ones."""
        tokens = round(self.state.calibration.kv_tokens)
        return tokens if self.kv_budget or tokens < _UNKNOWN_TOKENS else None

    @property
    def problem(self) -> str | None:
        """Why it cannot serve."""
        return self.health.problem

    @property
    def serving(self) -> bool:
        return not (self.retired or self.health.problem or self.drained)

    @property
    def empty(self) -> bool:
        return not (self.state.jobs or self.passing_through)

    def authorize(self, client_credentials: Headers) -> Headers:
        """The headers that let a request in, and take it to this rank."""
        headers = self.address.authorize(client_credentials)
        if self.rank is None:
            return headers
        return [*headers, (b"x-data-parallel-rank", b"%d" % self.rank)]

    def drain(self, on: bool) -> None:
        """Send it nothing new, or take it back into service."""
        self.drained = on
        self.publish()

    def close(self) -> None:
        self._stall.close()
        self.state.open = False
        if self._resume:
            self._resume.cancel()

    def concluded(self) -> None:
        self.attempts["answered"] += 1
        self.health.concluded()

    def was_busy(self) -> None:
        self.attempts["busy"] += 1
        self.health.was_busy(asyncio.get_running_loop().time())
        self.publish()

    def failed(self) -> None:
        """The request may be the cause, so this alone does not count against it."""
        self.attempts["failed"] += 1
        self.health.failing = True

    def blame(self, has_stand_in: bool) -> None:
        self.health.failed(asyncio.get_running_loop().time(), has_stand_in)
        self.publish()

    def overflowed(self) -> None:
        """Its slots share one context, then."""
        self._shares_context = True
        self.publish()

    def connection_failed(self, error: OSError) -> None:
        self.address.connection_failed(error)
        self.publish()

    def observe(self, report: Report | None, bypass_usage: float) -> None:
        """Pass a cleaned report on to the scheduler."""
        self.state.observe(report, asyncio.get_running_loop().time())
        self.correction_tokens = bypass_usage * (self.kv_budget or 0)
        self._check_budget()

    def note_gauges(self, report: Report | None, page: bytes) -> None:
        """Note signs of work and of a queue, whoever's they are. `page` has this rank's metrics."""
        self.metrics_up, now_s = report is not None, asyncio.get_running_loop().time()
        if report:
            work = total(page, self.kind.output_metric), report.usage
            if self._work not in (None, work) and report.running:
                self.worked_at_s = now_s
            if report.waiting or report.deferred:
                self.queued_at_s = now_s
            self._work = work

    def check_progress(self) -> None:
        counts_tokens = bool(self.metrics_up and self._work and self._work[0] is not None)
        self.health.stalled = self._stall.has_stalled(
            self.state.jobs, self.worked_at_s, counts_tokens, self.authorize([])
        )

    def publish(self) -> None:
        """Bring the scheduler and the fleet in line with what is known."""
        loop, listed = asyncio.get_running_loop(), [card["id"] for card in self.cards or ()]
        self._shares_context &= not self.address.liveness.problem  # It may restart otherwise.
        self.state.refused_routes = self.kind.refused_routes
        if not self.retired:
            self.state.capacity = self._capacity()
        paused_s = self.health.paused_until_s - loop.time()
        if self._resume:
            self._resume.cancel()
        self._resume = loop.call_later(paused_s, self.publish) if paused_s > 0 else None
        before = self.models, self.state.open, self._announced
        self.models = self.target.backend.models or tuple(listed) or (ANY_MODEL,) * self.identified
        self.state.open = self.serving and paused_s <= 0
        self._announce()
        if before != (self.models, self.state.open, self._announced):
            self._on_change()

    def _capacity(self) -> Capacity:
        backend, facts, kind = self.target.backend, self.facts, self.kind
        contexts = (positive(card.get("max_model_len")) for card in self.cards or ())
        context = facts.context_tokens or next(filter(None, contexts), None)
        if hidden := bool(self.address.hidden_fleet):
            facts, kind = Facts(cacheless=facts.cacheless), Generic()  # Those are one engine's.
        caching = facts.prefix_caching if backend.prefix_caching is None else backend.prefix_caching
        slots = self._share_of(backend.max_sequences) or facts.max_sequences
        opaque = (hidden or not (self.kv_budget or facts.least_tokens)) and not facts.cacheless
        return Capacity(
            kv_tokens=self.kv_budget
            or (_DEFAULTS.kv_tokens if facts.cacheless else _UNKNOWN_TOKENS),
            block_tokens=facts.block_tokens or 1,
            max_sequences=slots or (_UNKNOWN_TOKENS if opaque else _DEFAULTS.max_sequences),
            max_prefill_tokens=backend.max_prefill_tokens or _DEFAULTS.max_prefill_tokens,
            context_tokens=backend.context_tokens or context,
            prefix_caching=caching
            and not (kind.overflow_is_fatal or (opaque and backend.prefix_caching is None)),
            up_front_tokens=0 if opaque else kind.up_front_tokens,
            min_kv_tokens=facts.kv_tokens or facts.least_tokens,
            overflow_is_fatal=kind.overflow_is_fatal and not opaque,
            size_unknown=opaque,
            is_configured=bool(self.target.kv_budget),
            kept_back_share=kind.kept_back_share,
            most_kept_back_tokens=kind.most_kept_back_tokens,
        )

    def _share_of(self, setting: int | None) -> int | None:
        """A backend's settings are for all its ranks together."""
        return setting and max(1, setting // (len(self.address.ranks) or 1))

    def _check_budget(self) -> None:
        budget, learned = self._share_of(self.target.kv_budget), self.state.calibration.kv_tokens
        contradicted = bool(budget and not 1 / _CONTRADICTION < learned / budget < _CONTRADICTION)
        if contradicted and not self.budget_contradicted:
            log.warning(
                "engine %s holds about %d tokens of requests like the recent ones, but its "
                "kv_budget is %d; the smaller applies",
                *(self.url, learned, budget),
            )
        self.budget_contradicted = contradicted

    def _announce(self) -> None:
        level = logging.INFO
        if self.retired or self.drained:
            state = "is drained, and empty" if self.empty else "is draining"
        elif self.problem:
            level, state = logging.WARNING, f"is not usable: {self.problem}"
        elif self.kv_budget:
            state = f"is up: {self.kind.name}, KV budget {self.kv_budget}"
        elif self.facts.cacheless:
            state = f"is up: {self.kind.name}, no KV cache"
        else:
            state = f"is up: {self.kind.name}, with no stated size, so its requests will show it"
        if state != self._announced and self.address.liveness.known:
            log.log(level, "engine %s %s", self.url, state)
            self._announced = state
