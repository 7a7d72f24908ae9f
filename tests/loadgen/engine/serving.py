"""A simulated engine in the test's own event loop."""

import asyncio
from contextlib import asynccontextmanager

from loadgen.engine.model import EngineSpec
from loadgen.engine.runner import Runner
from loadgen.engine.server import EngineServer


class Pause:
    """Stands in for the engine's sleep: a step takes no time, or lasts until `resume` is set."""

    def __init__(self):
        self.resume = asyncio.Event()

    async def __call__(self, seconds):
        await asyncio.sleep(0)
        await self.resume.wait()


@asynccontextmanager
async def engine(paused=False, **shape):
    """Gives the server, with `url` and `resume` added."""
    pause = Pause()
    if not paused:
        pause.resume.set()
    server = EngineServer(Runner(EngineSpec(**shape), sleep=pause))
    async with server.listen() as server.url:
        server.resume = pause.resume.set
        yield server
