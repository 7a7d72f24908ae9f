"""Before its first token, a stream can still be refused, and the refusal retried."""

import asyncio

import pytest

from tests.support import dialects
from tests.support.dialects import event
from tests.support.engine import Call
from tests.support.gateway import CHAT, chat
from tests.support.waiting import until

MESSAGES, RESPONSES = "/v1/messages", "/v1/responses"
FULL = {"object": "error", "message": "No room.", "code": 503}
OVERLOADED = {"type": "error", "error": {"type": "overloaded_error", "message": "Later."}}
LIMITED = {"type": "response.failed", "response": {"error": {"code": "rate_limit_exceeded"}}}
REFUSALS = {
    "nested": (CHAT, event({"error": FULL}) + b"data: [DONE]\n\n"),
    "flat": (CHAT, event(FULL)),
    "429 as text": (CHAT, event({"error": {"message": "No.", "code": "429"}})),
    "tgi": (CHAT, event({"error": "Model is overloaded", "error_type": "overloaded"})),
    "unended": (CHAT, event({"error": FULL}).rstrip()),
    "messages": (MESSAGES, event(OVERLOADED, named=True)),
    "responses": (RESPONSES, event(LIMITED, named=True)),
}


def body(route):
    return {"input": "Hi", "stream": True} if route == RESPONSES else chat(stream=True)


def once(script):
    """Later calls get a whole answer."""
    scripts = [script]
    return lambda call: (scripts.pop() if scripts else Call.finish)(call)


@pytest.mark.parametrize("after_opening", [False, True])
@pytest.mark.parametrize("name", REFUSALS)
async def test_a_busy_engines_refusal_inside_a_stream_is_retried(rig, name, after_opening):
    route, refusal = REFUSALS[name]

    async def refuses(call):
        if after_opening:
            call.write(b": ping\n\n" + dialects.stream(route).opening)
            await asyncio.sleep(0.01)
        call.write(refusal)
        call.end()

    engine, gateway = await rig.pair(once(refuses))
    assert (await gateway.post(body(route), route)).body == engine.calls[1].sent
    assert await gateway.outcomes(1) == ["completed"]
    assert gateway.view_of(engine).attempts == {"answered": 1, "busy": 1, "failed": 0}


@pytest.mark.parametrize("then", [Call.end, Call.reset, lambda call: None])
@pytest.mark.parametrize(
    "failure",
    [{"error": {"message": "Out of memory."}}, {"choices": [{"finish_reason": "abort"}]}],
)
async def test_a_failure_before_the_first_token_goes_to_another_engine(rig, failure, then):
    bad = await rig.engine(lambda call: (call.tokens(0), call.write(event(failure)), then(call)))
    good = await rig.engine(Call.finish)
    gateway = await rig.gateway([bad, good])
    assert (await gateway.post(chat(stream=True))).body == good.calls[0].sent
    assert gateway.view_of(bad).attempts["failed"] == 1


async def test_a_clients_mistake_inside_a_stream_is_not_retried(rig):
    mistake = event({"error": {"message": "Too long.", "code": 422}})
    engines = [await rig.engine(lambda call: (call.write(mistake), call.end())) for _ in range(2)]
    gateway = await rig.gateway(engines)
    assert (await gateway.post(chat(stream=True))).body == mistake
    assert sum(len(each.calls) for each in engines) == 1


async def test_the_last_refusal_reaches_the_client(rig):
    engine, gateway = await rig.pair(lambda call: (call.write(event(FULL)), call.end()))
    assert (await gateway.post(chat(stream=True))).body == event(FULL)
    assert (await gateway.outcomes(1), len(engine.calls)) == (["engine_busy"], 3)


async def test_an_opening_is_not_held_for_a_late_first_token(rig):
    engine, gateway = await rig.pair(lambda call: call.tokens(0))
    response = await gateway.open(chat(stream=True))
    assert await response.content.readuntil(b"\n\n") == dialects.stream(CHAT).opening
    engine.calls[0].write(event(FULL))
    engine.calls[0].end()
    assert await response.read() == event(FULL)
    assert await gateway.outcomes(1) == ["engine_busy"]
    assert gateway.view_of(engine).attempts == {"answered": 0, "busy": 1, "failed": 0}


async def test_an_engines_own_keep_alive_is_passed_on_and_leaves_a_retry_open(rig):
    engine, gateway = await rig.pair(once(lambda call: call.write(b": ping\n\n")))
    response = await gateway.open(chat(stream=True))
    assert await response.content.readuntil(b"\n\n") == b": ping\n\n"
    engine.calls[0].reset()
    await until(lambda: len(engine.calls) == 2)
    assert await response.read() == engine.calls[1].sent
