"""Takes requests that arrive together through each stage of their work together, in groups."""

import asyncio
from collections import deque
from collections.abc import Callable, Generator
from types import coroutine

# A turnstile passes this many calls in one turn of the event loop, which then takes some tens of
# milliseconds.
_GROUP_SIZE = 64


class Turnstile:
    """Spreads a burst of work over several turns of the event loop, in order of arrival.

    Streams, probes and /health get their turn between the groups, however large the burst is.
    """

    def __init__(self) -> None:
        self._passed = 0  # In this turn of the event loop.
        self._waiting: deque[Callable[[], object]] = deque()

    def call(self, work: Callable[[], object]) -> None:
        """Do `work` now if the current group has room, and otherwise with a later group."""
        if self._join_group():
            work()
        else:
            self._waiting.append(work)

    async def enter(self) -> None:
        """Wait until a group has room."""
        if not self._join_group():
            has_room = asyncio.Event()
            self._waiting.append(has_room.set)
            await has_room.wait()

    def _join_group(self) -> bool:
        if self._passed >= _GROUP_SIZE:
            return False
        if not self._passed:
            asyncio.get_running_loop().call_soon(self._pass_next_group)
        self._passed += 1
        return True

    def _pass_next_group(self) -> None:
        self._passed = min(len(self._waiting), _GROUP_SIZE)
        if self._passed:
            asyncio.get_running_loop().call_soon(self._pass_next_group)
        for _ in range(self._passed):
            self._waiting.popleft()()


@coroutine
def next_stage() -> Generator[None, None, None]:
    """Let every other request that is ready finish the present stage first.

    The code of one stage fits the CPU's caches, and that of a whole request does not. So a busy
    gateway needs about a sixth less CPU, and streams get their turn between the stages of a burst.
    """
    yield
