import asyncio
import math

import pytest

from loadgen.engine.model import EngineSpec, Sequence
from loadgen.engine.runner import Runner
from loadgen.engine.timing import UNIT_STEPS


async def test_coarse_sleeps_do_not_slow_the_engine():
    now_s = 0.0

    async def coarse_sleep(seconds):
        nonlocal now_s
        now_s += math.ceil(seconds / 0.015) * 0.015
        await asyncio.sleep(0)

    runner = Runner(EngineSpec(step_time=UNIT_STEPS), 1000, lambda: now_s, coarse_sleep)
    stepping = asyncio.create_task(runner.run())
    with runner.generate([Sequence(5, 2000)], streamed=False) as generation:
        await generation.progress.wait()
    stepping.cancel()
    assert now_s == pytest.approx(2.0, abs=0.016)
    assert (runner.held_tokens, runner.peak_held_tokens) == (0, 2005)
