"""Which requests reach which engine, and the gateway's own pages."""

import asyncio
import json

import pytest

from gateway.dialects import SCHEDULED_ROUTES
from gateway.server.routes import PASSED_ROUTES
from tests.support.engine import Call
from tests.support.gateway import CHAT, COMPLETIONS, chat, sized
from tests.support.waiting import until

ANY_ROUTE = chat("a b", prompt="", input="", inputs="")


@pytest.mark.parametrize("stream", [False, True])
async def test_every_generating_route_is_scheduled_and_measured(rig, stream):
    engine, gateway = await rig.pair(lambda call: call.finish(7), kind="generic", kv_budget=1000)
    for route in SCHEDULED_ROUTES:
        body = ANY_ROUTE | ({} if route.startswith("/generate") else {"stream": stream})
        answer = await gateway.post(body, route)
        assert answer.body == engine.calls[-1].sent and "x-sortedf-queue-ms" in answer.headers
    assert await gateway.outcomes(6) == ["completed"] * 6
    assert [record.output_tokens for record in gateway.records] == [7] * 6
    assert await gateway.metric("generation_tokens_total", model_name="m") == 42
    assert await gateway.metric("e2e_request_latency_seconds_count") == 6
    assert await gateway.metric("time_to_first_token_seconds_count") == (5 if stream else 1)


async def test_embedding_ranking_and_counting_pass_a_full_engine(rig):
    engine, gateway = await rig.pair(kind="generic", kv_budget=10)
    running = gateway.post(sized(80))
    held = await engine.next_call()
    engine.script = lambda call: call.reply(200, {"path": call.path})
    for route in PASSED_ROUTES:
        assert (await gateway.post({"model": "m"}, route)).json == {"path": route}
    held.finish()
    await running


async def test_no_other_route_reaches_an_engine_unless_configured(rig):
    engine, gateway = await rig.pair(lambda call: call.reply(200, {}), extra_routes=["/version"])
    for path in ("/", "/invocations", CHAT + "/batch", CHAT + "/", "/v1/responses/resp_1"):
        assert (await gateway.post(chat(), path)).code == "not_found"
    wrong_method = await gateway.get(CHAT)
    assert (wrong_method.status, wrong_method.headers["allow"]) == (405, "POST, OPTIONS")
    assert not engine.calls
    assert (await gateway.get("/version")).status == 200


async def test_a_browsers_preflight_needs_no_key(rig):
    allowed = {"access-control-allow-origin": "*"}
    keys = {"SORTEDF_API_KEYS": "k"}
    _, gateway = await rig.pair(lambda call: call.reply(200, b"", allowed), environ=keys)
    answer = await gateway.post(None, method="OPTIONS")
    assert answer.headers["access-control-allow-origin"] == "*"


async def test_a_client_that_expects_100_continue_is_told_to_go_on(rig):
    _, gateway = await rig.pair(Call.finish)
    async with gateway.session.post(CHAT, json=chat(), expect100=True) as response:
        assert response.status == 200


async def test_bad_requests_get_a_400_in_openais_format(rig):
    engine, gateway = await rig.pair()
    for body, param in [
        (b"", None),
        (b"{", None),
        (b"[]", None),
        (b"\xff\xfe", None),
        (b'{"messages":' + b"[" * 100_000, None),
        ({"messages": "Hi"}, "messages"),
        (chat(model=7), "model"),
        (chat(max_tokens="many"), "max_tokens"),
    ]:
        answer = await gateway.post(body)
        error = answer.json["error"]
        assert (answer.status, error["type"], error["param"]) == (
            400,
            "invalid_request_error",
            param,
        )
    assert not engine.calls


async def test_errors_speak_the_routes_dialect(rig):
    _, gateway = await rig.pair()
    assert (await gateway.post({}, "/v1/messages")).json["type"] == "error"
    assert (await gateway.post({}, "/generate")).json["error_type"] == "bad_request"


async def test_requests_go_by_model_and_a_full_model_blocks_no_other(rig):
    full = await rig.engine(models=["a"], kv_tokens=100)
    free = await rig.engine(Call.finish, models=["org/b", "b-adapter"])
    gateway = await rig.gateway([full, free], limits={"max_backlog_requests": 1})
    answers = [gateway.post(sized(80, model="a"))]
    await full.next_call()
    answers.append(await gateway.enqueue(sized(80, tag="b", model="a")))
    for model in free.models:
        assert (await gateway.post(chat(model=model))).status == 200
    listed = (await gateway.get("/v1/models")).json["data"]
    assert [card["id"] for card in listed] == ["a", "b-adapter", "org/b"]
    assert (await gateway.get("/v1/models/org/b")).json["owned_by"] == "vllm"
    for unknown in (gateway.post(chat(model="c")), gateway.get("/v1/models/c")):
        assert ((await unknown).status, (await unknown).code) == (404, "model_not_found")
    assert (await gateway.post({"prompt": "Hi"}, COMPLETIONS)).json["error"]["param"] == "model"
    full.release()
    await asyncio.gather(*answers)


async def test_a_star_takes_any_models_name(rig):
    engine = await rig.engine(Call.finish)
    gateway = await rig.gateway({"url": engine.url, "models": ["*"]})
    assert (await gateway.post(chat(model="gpt-4o"))).status == 200
    assert [card["id"] for card in (await gateway.get("/v1/models")).json["data"]] == ["m"]


async def test_a_request_goes_to_the_engine_that_is_large_enough(rig):
    small, large = [await rig.engine(Call.finish, kv_tokens=size) for size in (100, 1000)]
    gateway = await rig.gateway([small, large])
    await gateway.post(sized(500))
    assert (len(small.calls), len(large.calls)) == (0, 1)


async def test_status_shows_each_state_and_the_backlog(rig):
    engine, gateway = await rig.pair(kv_tokens=100)
    answers = [gateway.post(sized(80))]
    await engine.next_call()
    answers.append(await gateway.enqueue(body := sized(80, tag="b")))
    await until(lambda: gateway.view_of(engine).metrics_up)
    status = (await gateway.get("/status")).json
    (row,), (backlog,) = status["engines"], status["backlogs"]
    assert (status["ready"], status["policy"]) == (True, "sorted-f")
    assert (row["url"], row["kind"], row["models"]) == (engine.url, "vllm", ["m"])
    assert (row["running"], row["kv_budget_tokens"]) == (1, 100) and row["kv_used_tokens"] >= 80
    assert (backlog["waiting"], backlog["bytes"]) == (1, len(json.dumps(body)))
    engine.release()
    await asyncio.gather(*answers)
