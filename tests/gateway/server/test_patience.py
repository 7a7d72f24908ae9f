"""Silence ends an attempt only where nothing explains it."""

import asyncio
import math
from types import SimpleNamespace

import pytest

from gateway.config.settings import Settings
from gateway.scheduling.job import Forecast, Job, Progress
from gateway.server.forwarding.patience import Patience
from tests.support.gateway import chat

SILENCE_S, GENERATION_S = 120, 4 * 1000 * 0.05


def cut_after_s(hides=False, streamed=True, down=False, works=False, other=False, queue_s=0):
    """The first second at which an attempt that was last heard at 0 is given up."""
    job = Job("m", 1, Forecast.exact(1), stated_max_output=1000, streamed=streamed)
    neighbour = Job("m", 1, Forecast.exact(1))
    state = SimpleNamespace(
        jobs=[job, neighbour],
        capacity=SimpleNamespace(context_tokens=4096),
        meter=SimpleNamespace(step_s=0.05),
    )
    engine = SimpleNamespace(state=state, health=SimpleNamespace(problem=down and "down"))
    patience = Patience(engine, job, Settings(limits={"max_wait_s": 900}), hides)
    for now_s in range(5000):
        engine.worked_at_s = now_s if works else -math.inf
        engine.queued_at_s = min(now_s, queue_s)
        neighbour.progress = Progress(tokens=int(other), last_token_s=now_s)
        if patience.has_run_out(0, now_s):
            return now_s
    return None


@pytest.mark.parametrize(
    ("signs", "allowed_s"),
    [
        ({}, SILENCE_S),
        ({"streamed": False}, SILENCE_S + GENERATION_S),
        ({"streamed": False, "down": True}, SILENCE_S + 1),  # Its one expected token.
        ({"hides": True}, SILENCE_S + GENERATION_S),
        ({"hides": True, "down": True}, SILENCE_S),
        ({"works": True}, SILENCE_S + GENERATION_S),
        ({"other": True}, SILENCE_S + GENERATION_S),
        ({"works": True, "queue_s": 500}, SILENCE_S + GENERATION_S + 500),
        ({"works": True, "queue_s": math.inf}, SILENCE_S + GENERATION_S + 900),
        ({"queue_s": math.inf}, SILENCE_S),  # A hung engine's queue never empties.
    ],
)
def test_silence_is_allowed_for_as_long_as_something_explains_it(signs, allowed_s):
    assert cut_after_s(**signs) == allowed_s


@pytest.mark.parametrize(
    "fields", [{"include_reasoning": False}, {"stream_reasoning": False}, {"tools": [{}]}]
)
async def test_a_stream_that_works_unseen_outlives_one_that_has_no_reason_to_be_silent(rig, fields):
    engine, gateway = await rig.pair(lambda call: call.tokens(0), timeouts={"silence_s": 0.1})
    hidden = gateway.post(chat(stream=True, **fields))
    call = await engine.next_call()
    assert (await gateway.post(chat(stream=True))).code == "engine_timeout"
    await asyncio.sleep(0.1)
    call.finish()
    assert (await hidden).body == call.sent
