import asyncio

import openai
import pytest

from gateway.server.lines import run_line
from tests.support.engine import MODEL, Call
from tests.support.gateway import CHAT, chat, sized
from tests.support.waiting import until

ANN, BOB = ({"x-sortedf-tenant": name} for name in ("ann", "bob"))


def tokens(limit, **more):
    return {"tokens_per_minute": {"ann": limit}, **more}


async def remaining(gateway, engine):
    """Before a request of two tokens."""
    engine.script = lambda call: call.finish(1)
    answer = await gateway.post(sized(1, 1), headers=ANN)
    return int(answer.headers["x-ratelimit-remaining-tokens"]) + 2


async def test_each_tenant_has_its_own_requests_and_a_refusal_says_when_to_return(rig):
    _, gateway = await rig.pair(Call.finish, quotas={"requests_per_minute": "2"})
    answers = [await gateway.post(chat(), headers=each) for each in (ANN, ANN, BOB, ANN)]
    assert [each.status for each in answers] == [200, 200, 200, 429]
    assert [each.headers["x-ratelimit-remaining-requests"] for each in answers] == [*"1010"]
    refused = answers[-1]
    assert (refused.code, refused.headers["x-ratelimit-limit-requests"]) == (
        "rate_limit_exceeded",
        "2",
    )
    assert 30 < int(refused.headers["Retry-After"]) <= 61
    assert "x-ratelimit-limit-tokens" not in refused.headers
    assert await gateway.metric("tenant_over_quota_total", tenant="ann") == 1
    assert await gateway.metric("tenant_refused_total") == 0


async def test_parallel_requests_cannot_overshoot_and_only_real_use_is_kept(rig):
    engine, gateway = await rig.pair(quotas=tokens(1000))
    answers = [gateway.post(chat("a b c", max_tokens=297), headers=ANN) for _ in range(10)]
    assert await gateway.outcomes(7) == ["rate_limited"] * 7
    await until(lambda: len(engine.calls) == 3)
    engine.release(lambda call: call.finish(7))
    await asyncio.gather(*answers)
    assert await remaining(gateway, engine) == 1000 - 3 * 10


@pytest.mark.parametrize("status", [400, 500])
async def test_a_request_that_the_engine_refuses_costs_no_tokens(rig, status):
    engine, gateway = await rig.pair(lambda call: call.reply(status, {}), quotas=tokens(1000))
    await gateway.post(sized(100, 100), headers=ANN)
    assert await remaining(gateway, engine) == 1000


async def test_a_hang_up_pays_for_what_was_made(rig):
    engine, gateway = await rig.pair(lambda call: call.tokens(5), quotas=tokens(1000))
    (await gateway.open(sized(100, 500, stream=True), headers=ANN)).close()
    await gateway.outcomes(1)
    assert await remaining(gateway, engine) == 1000 - 105


async def test_only_a_prompt_over_the_whole_quota_can_never_go(rig):
    _, gateway = await rig.pair(Call.finish, quotas=tokens(100))
    refused = await gateway.post(sized(101), headers=ANN)
    assert (refused.status, refused.headers["x-should-retry"]) == (429, "false")
    assert "Retry-After" not in refused.headers
    assert (await gateway.post(chat(max_tokens=5000), headers=ANN)).status == 200


async def test_an_absurd_limit_of_its_own_does_not_trip_a_quota_of_requests(rig):
    _, gateway = await rig.pair(Call.finish, quotas={"requests_per_minute": "9"})
    answers = [gateway.post(chat(max_tokens=10**9, n=10**9)) for _ in range(3)]
    assert [each.status for each in await asyncio.gather(*answers)] == [200] * 3


async def test_the_excess_can_become_background_work(rig):
    _, gateway = await rig.pair(Call.finish, quotas=tokens(100, excess="background"))
    for body in (sized(60, service_tier="flex"), sized(60), sized(60), sized(500)):
        assert (await gateway.post(body, headers=ANN)).status == 200
    marks = [(each.background, each.over_quota) for each in gateway.records]
    assert marks == [(True, False), (False, False), (True, True), (True, True)]


async def test_embeddings_count_and_batches_do_not(rig):
    engine, gateway = await rig.pair(Call.finish, quotas={"requests_per_minute": {"ann": 1}})
    line = b'{"messages": [{"role": "user", "content": "a"}]}'
    assert (await run_line(gateway.service, CHAT, line, "ann")).status == 200
    engine.script, body = lambda call: call.reply(200, {}), {"model": MODEL, "input": "a"}
    statuses = [(await gateway.post(body, "/v1/embeddings", ANN)).status for _ in range(2)]
    assert statuses == [200, 429]


async def test_the_openai_clients_retries_get_through_however_many_compete(rig, monkeypatch):
    for module in ("gateway.sharing.window", "gateway.server.admission.quota"):
        monkeypatch.setattr(f"{module}.SPAN_S", 2)
    _, gateway = await rig.pair(Call.finish, quotas={"requests_per_minute": {"*": 2}})
    async with openai.AsyncOpenAI(base_url=f"{gateway.url}/v1", api_key="-", max_retries=1) as sdk:
        answers = await asyncio.gather(*(sdk.chat.completions.create(**chat()) for _ in range(6)))
    assert [each.usage.completion_tokens for each in answers] == [3] * 6
