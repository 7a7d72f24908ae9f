from dataclasses import astuple

import pytest

from gateway.errors import UserError
from loadgen.client.probe import fit, probe
from tests.loadgen.engine.serving import engine


def test_the_fit_finds_the_terms_behind_an_overhead():
    def seconds(count, prompt, output):
        context = sum(prompt + step for step in range(1, output))
        per_request = 0.4 * prompt + 1.2e-5 * prompt**2 / 2 + 0.8 * (output - 1) + 0.002 * context
        return (7 + 13 * output + count * per_request) / 1000

    shapes = [(n, s, o) for n in (1, 4) for s in (10, 500) for o in (1, 30)]
    step_time, error = fit([(((s, o),) * n, seconds(n, s, o)) for n, s, o in shapes])
    assert astuple(step_time) == pytest.approx((13, 0.4, 0.8, 0.002, 1.2e-5))
    assert error == pytest.approx(0, abs=1e-9)


async def test_a_probe_stays_within_a_small_engine():
    async with engine(kv_tokens=4064, block_tokens=32) as server:
        server.context_tokens = 1024
        found = await probe(server.url)
    assert (found.kv_tokens, found.context_tokens) == (4064, 1024)
    assert server.runner.model.preemptions == 0
    assert min(astuple(found.step_time)) >= 0


async def test_a_stuck_engine_ends_the_probe():
    async with engine(paused=True) as server:
        with pytest.raises(UserError, match="did not finish"):
            await probe(server.url, max_s=0.05)
