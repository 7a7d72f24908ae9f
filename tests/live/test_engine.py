"""A gateway in this process, in front of the engine at TEST_ENGINE_URL.

TEST_ENGINE_KV_BUDGET gives the budget of an engine that reports none.
"""

import asyncio
import os

import openai
import pytest

from tests.support.gateway import CHAT, COMPLETIONS, chat
from tests.support.waiting import PATIENCE_S

URL = os.environ.get("TEST_ENGINE_URL")
pytestmark = pytest.mark.skipif(not URL, reason="no engine given: set TEST_ENGINE_URL")


@pytest.fixture
async def gateway(rig):
    budget = os.environ.get("TEST_ENGINE_KV_BUDGET") or None
    started = await rig.gateway(URL, kv_budget=budget, timeouts={"probe_interval_s": 1})
    (started.engine,) = started.service.fleet.engines.values()
    assert started.engine.serving, started.engine.problem
    return started


@pytest.fixture
def model(gateway):
    return gateway.engine.models[0]


async def test_the_openai_client_works(gateway, model):
    options = {"base_url": f"{gateway.url}/v1", "api_key": "any", "max_retries": 0}
    request = chat("Tell me a story", model=model, max_tokens=8, temperature=0)

    def streamed():
        with openai.OpenAI(**options) as client:
            return list(client.chat.completions.create(**request, stream=True))

    async with openai.AsyncOpenAI(**options) as client:
        whole = await client.chat.completions.create(**request)
    chunks = await asyncio.to_thread(streamed)
    assert chunks[-1].choices[0].finish_reason and not any(each.usage for each in chunks)
    assert await gateway.outcomes(2) == ["completed"] * 2
    assert gateway.records[0].output_tokens == whole.usage.completion_tokens
    assert 1 <= gateway.records[1].output_tokens <= 8


@pytest.mark.parametrize("route", [CHAT, COMPLETIONS])
async def test_the_prompt_count_equals_the_usage(gateway, model, route):
    text = "Once upon a time, in Zürich, 12 bakers sang."
    body = chat(text) if route == CHAT else {"prompt": text}
    answer = await gateway.post(body | {"model": model, "max_tokens": 2}, route)
    assert int(answer.headers["x-sortedf-prompt-tokens"]) == answer.json["usage"]["prompt_tokens"]


async def test_a_hang_up_frees_the_state_and_the_engine(gateway, model):
    body = chat(model=model, max_tokens=900, ignore_eos=True, stream=True)
    response = await gateway.open(body)
    await response.content.readline()
    response.close()
    assert await gateway.outcomes(1) == ["cancelled"]
    await gateway.settled()
    engine = gateway.engine
    async with asyncio.timeout(PATIENCE_S):
        while report := engine.kind.report((await engine.get("/metrics")).body):
            if not report.running:
                break
            await asyncio.sleep(0.1)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("route", ["/v1/responses", "/v1/messages"])
async def test_responses_and_messages_are_scheduled(gateway, model, route, stream):
    body = {"input": "Hi", "max_output_tokens": 4} if "resp" in route else chat(max_tokens=4)
    answer = await gateway.post(body | {"model": model, "stream": stream}, route)
    if answer.status in (404, 405):
        pytest.skip(f"this engine does not serve {route}")
    assert await gateway.outcomes(1) == ["completed"], answer.body
    assert "x-sortedf-queue-ms" in answer.headers
    assert 1 <= gateway.records[0].output_tokens <= 4
