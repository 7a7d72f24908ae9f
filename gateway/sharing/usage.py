"""Every tenant's use of the last minute: in Redis while that is up, and always for this replica."""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NamedTuple, TypeVar

from gateway.sharing.store import RedisStore, StoreDown
from gateway.sharing.window import UNLIMITED, Amount, Verdict, Window

T = TypeVar("T")

_MAX_TENANTS = 10_000  # The one that has been quiet longest is forgotten.
_MAX_CALLS = 8  # At once. Each takes a connection.


class Booking(NamedTuple):
    tenant: str
    tokens: int
    limit: Amount
    verdict: Verdict
    own_second: int
    shared: bool


class MinuteUsage:
    def __init__(
        self, store: RedisStore | None = None, up: Callable[[], bool] = lambda: True
    ) -> None:
        """While the store is not `up` it is not asked, so that no request waits for it."""
        self.store = store
        self._up = up
        self._windows: OrderedDict[str, Window] = OrderedDict()
        self._calls = asyncio.Semaphore(_MAX_CALLS)
        self._now = asyncio.get_running_loop().time

    async def book(self, tenant: str, wanted: Amount, limit: Amount, patience_s: float) -> Booking:
        shared = await self._ask(lambda store: store.book(tenant, wanted, limit, patience_s))
        window, now_s = self._window(tenant), self._now()
        if not shared:
            verdict = window.book(wanted, limit, patience_s, now_s)
            return Booking(tenant, wanted.tokens, limit, verdict, verdict.second, False)
        if shared.booked:
            window.book(wanted, Amount(UNLIMITED, UNLIMITED), 0, now_s)
        return Booking(tenant, wanted.tokens, limit, shared, int(now_s), True)

    async def settle(self, booking: Booking, tokens: int) -> None:
        """What went beyond the booking is taken from the first minute that has room for it."""
        tenant, spare = booking.tenant, booking.tokens - tokens
        if spare < 0:
            await self.book(tenant, Amount(0, -spare), booking.limit, UNLIMITED)
        elif spare:
            self._window(tenant).refund(booking.own_second, spare)
            if booking.shared:
                await self._ask(lambda store: store.refund(tenant, booking.verdict.second, spare))

    async def _ask(self, call: Callable[[RedisStore], Awaitable[T]]) -> T | None:
        if self.store and self._up():
            async with self._calls:
                with suppress(StoreDown):
                    return await call(self.store) if self._up() else None
        return None

    def _window(self, tenant: str) -> Window:
        self._windows[tenant] = window = self._windows.pop(tenant, None) or Window()
        if len(self._windows) > _MAX_TENANTS:
            self._windows.popitem(last=False)
        return window
