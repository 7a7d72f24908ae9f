"""A simulated engine whose core can be slowed or stalled while its probes still answer."""

import asyncio
import signal
import sys
import time

import uvloop

from loadgen.engine.model import EngineSpec
from loadgen.engine.runner import Runner
from loadgen.engine.server import EngineServer

TOGGLE_SLOW, TOGGLE_STALL = signal.SIGUSR1, signal.SIGUSR2
_SLOWDOWN = 20


class Clock:
    """Hides the time lost from the runner, which would make it up."""

    def __init__(self) -> None:
        self.troubles: set[int] = set()
        self._lost_s = 0.0

    def now_s(self) -> float:
        return time.monotonic() - self._lost_s

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)
        due_s = time.monotonic()
        if TOGGLE_SLOW in self.troubles:
            await asyncio.sleep((_SLOWDOWN - 1) * seconds)
        while TOGGLE_STALL in self.troubles:
            await asyncio.sleep(0.1)
        self._lost_s += time.monotonic() - due_s


async def serve(port: int) -> None:
    clock, loop = Clock(), asyncio.get_running_loop()
    for each in (TOGGLE_SLOW, TOGGLE_STALL):
        loop.add_signal_handler(each, clock.troubles.symmetric_difference_update, {each})
    runner = Runner(EngineSpec(kv_tokens=12_000), clock=clock.now_s, sleep=clock.sleep)
    async with EngineServer(runner).listen(port=port):
        await asyncio.Future()


if __name__ == "__main__":
    uvloop.run(serve(int(sys.argv[1])))
