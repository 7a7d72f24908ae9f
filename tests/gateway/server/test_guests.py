"""Answers with no `max_tokens` run side by side on llama.cpp, and no overflow fails one."""

import asyncio

import pytest

from tests.support import dialects
from tests.support.gateway import chat
from tests.support.waiting import until

CONTEXT = 1024
OVERFLOW = {"error": {"code": 500, "message": "Context size has been exceeded."}}


async def beside_a_long_stream(rig, context=CONTEXT, **fields):
    engine = await rig.engine(kind="llamacpp")
    props = {"total_slots": 4, "default_generation_settings": {"n_ctx": context}}
    engine.pages["/props"] = lambda call: (200, props)
    gateway = await rig.gateway(engine)
    long = gateway.post(chat("Long", stream=True))
    (await engine.next_call()).tokens(100)
    await until(lambda: any(job.progress.tokens for job in gateway.view_of(engine).state.jobs))
    guest = gateway.post(chat("Guest", **fields))
    await engine.next_call()
    return engine, gateway, long, guest


@pytest.mark.parametrize("stream", [True, False])
async def test_a_short_chat_ends_beside_a_long_one(rig, stream):
    engine, _, long, guest = await beside_a_long_stream(rig, stream=stream)
    engine.calls[1].finish(10)
    assert (await guest).body == engine.calls[1].sent and not long.done()


@pytest.mark.parametrize("stream", [True, False])
async def test_a_guest_that_runs_long_leaves_in_time_and_is_answered_later(rig, stream):
    engine, gateway, long, guest = await beside_a_long_stream(rig, stream=stream)
    first, second = engine.calls
    if stream:
        while not second.hung_up:
            assert first.produced + second.produced < CONTEXT
            first.tokens(10)
            second.tokens(10)
            await until(lambda: second.hung_up or seen(gateway, engine) >= sent(engine))
    else:
        limit = second.json["max_tokens"]
        assert 300 < limit < (CONTEXT - 100) / 2
        second.finish(limit, cut=True)
    await until(lambda: gateway.waiting)
    first.finish()
    again = await engine.next_call()
    again.finish(900)
    assert "max_tokens" not in again.json
    assert ((await long).body, (await guest).body) == (first.sent, again.sent)


def seen(gateway, engine):
    jobs = gateway.view_of(engine).state.jobs
    return sum(job.progress.tokens for job in jobs) if len(jobs) == 2 else 0


def sent(engine):
    return sum(call.produced for call in engine.calls)


@pytest.mark.parametrize("context", [CONTEXT, 65_536])
async def test_a_guests_stream_is_held_back_only_while_room_is_short(rig, context):
    engine, gateway, long, _ = await beside_a_long_stream(rig, context, stream=True)
    first, second = engine.calls
    *_, job = gateway.view_of(engine).state.jobs
    second.tokens()
    await until(lambda: job.progress.tokens)
    assert job.progress.seen == (context > CONTEXT)
    first.finish()
    await long
    second.tokens()
    await until(lambda: job.progress.seen)


async def test_an_unforeseen_overflow_is_run_again_and_shows_that_slots_share_a_context(rig):
    engine = await rig.engine(kind="llamacpp")
    props = {"total_slots": 8, "default_generation_settings": {"n_ctx": CONTEXT}}
    engine.pages["/props"] = lambda call: (200, props)
    gateway = await rig.gateway(engine)
    assert gateway.view_of(engine).kv_budget == 8 * CONTEXT
    answers = [gateway.post(chat(str(stream), stream=stream)) for stream in (True, False)]
    for call in [await engine.next_call() for _ in answers]:
        if call.streamed:
            call.write(dialects.event(OVERFLOW))
            call.end()
        else:
            call.reply(500, OVERFLOW)
    engine.release()
    await asyncio.gather(*answers)
    assert await gateway.outcomes(2) == ["completed"] * 2
    assert gateway.view_of(engine).kv_budget == CONTEXT
