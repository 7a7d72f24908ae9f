"""One request's part of its tenant's quota: reserved when it arrives, settled on its real use."""

import asyncio
import math
from collections.abc import Callable, Coroutine
from typing import Any

from gateway.server.intake import hints
from gateway.server.intake.incoming import Incoming
from gateway.server.outcomes import Outcome, Refusal
from gateway.sharing.usage import Booking, MinuteUsage
from gateway.sharing.window import SPAN_S, UNLIMITED, Amount

_MOST_RESERVED_TOKENS = 1 << 32  # Sums stay exact in Redis, whatever `max_tokens` and `n` say.


def limit_of(incoming: Incoming) -> Amount | None:
    quotas, tenant = incoming.settings.quotas, incoming.tenant
    requests, tokens = quotas.requests_per_minute, quotas.tokens_per_minute
    if not (requests or tokens) or incoming.batched or incoming.settings.observe:
        return None
    limits = [each.get(tenant) or each.get("*", UNLIMITED) for each in (requests, tokens)]
    return Amount(*limits) if min(limits) < UNLIMITED else None


class Charge:
    def __init__(
        self, usage: MinuteUsage, spawn: Callable[[Coroutine[Any, Any, None]], None]
    ) -> None:
        self.over = False
        self._usage = usage
        self._spawn = spawn
        self._booking: asyncio.Task[Booking] | None = None

    async def reserve(
        self, incoming: Incoming, limit: Amount, tokens: int, least_tokens: int, patience_s: float
    ) -> float:
        """Return how long the request has to wait for its turn, or raise a `Refusal`.

        Only an SDK's retry waits. It came back when it was told to, and would otherwise lose the
        room to whichever of the tenant's other clients is quickest.
        """
        patience_s = min(patience_s, SPAN_S) if hints.is_retry(incoming.request.headers) else 0
        tokens = min(tokens, limit.tokens, _MOST_RESERVED_TOKENS)
        never = least_tokens > limit.tokens
        self._booking = asyncio.create_task(
            self._usage.book(incoming.tenant, Amount(1, tokens), limit, -1 if never else patience_s)
        )
        verdict = (await asyncio.shield(self._booking)).verdict  # A hang-up must still refund it.
        headers, wait_s = incoming.answer_headers, verdict.wait_s
        for name, most, used in zip(Amount._fields, limit, verdict.used, strict=True):
            if most < UNLIMITED:
                headers[f"x-ratelimit-limit-{name}"] = str(most)
                headers[f"x-ratelimit-remaining-{name}"] = str(max(0, most - used))
                headers[f"x-ratelimit-reset-{name}"] = f"{math.ceil(verdict.reset_s)}s"
        self.over = wait_s > 0 or never
        if verdict.booked:
            return wait_s
        if never:
            message = (
                f"The prompt has {least_tokens} tokens, and the quota is {limit.tokens} a minute."
            )
            raise _refusal(message, None)
        use = f"{verdict.used.tokens} of {limit.tokens} tokens, and this request may take {tokens}"
        if verdict.used.requests >= limit.requests:
            use = f"all {limit.requests} requests"
        retry_after_s = math.ceil(wait_s)
        message = f"Rate limit reached: the last minute took {use}. Try again in {retry_after_s}s."
        raise _refusal(message, retry_after_s)

    def settle(self, tokens: int | None) -> None:
        """With None, the reservation stands."""
        if self._booking and tokens is not None:
            self._spawn(self._settle(self._booking, tokens))

    async def _settle(self, pending: asyncio.Task[Booking], tokens: int) -> None:
        if (booking := await pending).verdict.booked:
            await self._usage.settle(booking, tokens)


def _refusal(message: str, retry_after_s: int | None) -> Refusal:
    refusal = Refusal(Outcome.RATE_LIMITED, message, code="rate_limit_exceeded")
    refusal.retry_after_s = retry_after_s
    return refusal
