"""Takes requests that arrive together through each stage of their work together, in groups."""

import asyncio
from collections import deque
from collections.abc import Generator
from types import coroutine

# So many requests begin in one turn of the event loop, which then takes some tens of milliseconds.
_GROUP_REQUESTS = 64


class Turnstile:
    """Lets a burst of requests begin a group at a time, in order of arrival.

    Streams, probes and /health get their turn between the groups, however large the burst is.
    """

    def __init__(self) -> None:
        self._entered = 0  # In this turn of the event loop.
        self._waiters: deque[asyncio.Future[None]] = deque()

    async def enter(self) -> None:
        loop = asyncio.get_running_loop()
        if not self._entered:
            loop.call_soon(self._let_next_group_in)
        if self._entered < _GROUP_REQUESTS:
            self._entered += 1
        else:
            self._waiters.append(waiter := loop.create_future())
            await waiter

    def _let_next_group_in(self) -> None:
        self._entered = min(len(self._waiters), _GROUP_REQUESTS)
        for _ in range(self._entered):
            if not (waiter := self._waiters.popleft()).done():  # Its client may have hung up.
                waiter.set_result(None)
        if self._entered:
            asyncio.get_running_loop().call_soon(self._let_next_group_in)


@coroutine
def next_stage() -> Generator[None, None, None]:
    """Let every other request that is ready finish the present stage first.

    The code of one stage fits the CPU's caches, and that of a whole request does not. So a busy
    gateway needs about a sixth less CPU, and streams get their turn between the stages of a burst.
    """
    yield
