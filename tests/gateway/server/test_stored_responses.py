"""A request that continues a stored response goes to the engine that has it."""

import pytest

from gateway.server.admission import stored
from tests.support import dialects
from tests.support.waiting import until

RESPONSES = "/v1/responses"


def ask(previous=None, **fields):
    return {"model": "m", "input": "go on", "previous_response_id": previous, **fields}


async def storing_engine(rig, name):
    def answer(call):
        previous = call.json["previous_response_id"]
        if previous and f"{RESPONSES}/{previous}" not in engine.pages:
            return call.reply(404, {"error": {"message": "no such response"}})
        response = dialects.whole(RESPONSES, 500, 20) | {"id": f"{name}_{len(engine.calls)}"}
        engine.pages[f"{RESPONSES}/{response['id']}"] = lambda call: (200, response)
        if not call.streamed:
            return call.reply(200, response)
        call.tokens(2)
        call.write(dialects.event({"type": "response.completed", "response": response}))
        return call.end()

    engine = await rig.engine(answer)
    return engine


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("same_replica", [True, False])
async def test_a_follow_up_finds_its_engine_and_counts_what_is_stored(rig, stream, same_replica):
    engines = [await storing_engine(rig, name) for name in "abc"]
    for engine in engines:
        first = await rig.gateway(engine)
        await first.post(ask(stream=stream), RESPONSES)
    gateway = await rig.gateway(engines)
    for name, engine in zip("abc", engines, strict=True):
        previous = f"{name}_1"
        if same_replica:
            await gateway.post(ask(previous, stream=stream), RESPONSES)
            previous = f"{name}_2"
        await gateway.settled()
        answer = await gateway.post(ask(previous, stream=True), RESPONSES)
        assert (answer.status, engine.calls[-1].json["previous_response_id"]) == (200, previous)
        assert answer.headers["x-sortedf-prompt-tokens"] == "522"
        assert engine.asked(f"{RESPONSES}/{previous}") == (not same_replica)
    await gateway.settled()
    assert len({each.session for each in gateway.records}) == 3


@pytest.mark.parametrize("previous", ["unknown", "../../metrics", "a b\r\nc"])
async def test_an_unknown_id_gets_the_engines_own_refusal(rig, previous):
    engine = await storing_engine(rig, "a")
    gateway = await rig.gateway(engine)
    assert (await gateway.post(ask(previous), RESPONSES)).status == 404
    asked = [each.target for each in engine.page_calls if each.target.startswith(RESPONSES)]
    assert asked == [f"{RESPONSES}/unknown"] * (previous == "unknown")


async def test_a_follow_up_whose_engine_is_down_is_told_so(rig):
    engines = {name: await storing_engine(rig, name) for name in "ab"}
    gateway = await rig.gateway(list(engines.values()))
    previous = (await gateway.post(ask(), RESPONSES)).json["id"]
    engines[previous[0]].kill()
    await until(lambda: not gateway.view_of(engines[previous[0]]).serving)
    answer = await gateway.post(ask(previous), RESPONSES)
    assert (answer.status, answer.code) == (503, "no_engine")


async def test_a_response_is_fetched_and_deleted_on_the_engine_that_has_it(rig):
    engines = [await storing_engine(rig, name) for name in "abc"]
    await (await rig.gateway(engines[1])).post(ask(), RESPONSES)
    gateway, path = await rig.gateway(engines), f"{RESPONSES}/b_1"
    engines[1].pages[f"{path}/input_items"] = lambda call: (200, {"data": []})
    assert (await gateway.get(path)).json["id"] == "b_1"
    assert (await gateway.get(f"{path}/input_items?limit=1")).json == {"data": []}
    assert (await gateway.post(None, path, method="DELETE")).status == 200
    assert [each.method for each in engines[1].page_calls if each.id] == ["GET", "GET", "DELETE"]
    assert (await gateway.get(f"{RESPONSES}/unknown")).code == "not_found"
    assert (await gateway.post({}, path)).status == 404
    assert not engines[0].calls and "b_1" not in str([each.route for each in gateway.records])


async def test_the_oldest_response_is_forgotten(monkeypatch):
    monkeypatch.setattr(stored, "_MAX_RESPONSES", 2)
    table = stored.StoredResponses()
    for name in "abc":
        table.remember(name, stored.Stored("url", 1))
    assert [bool(await table.find(name, [], [])) for name in "abc"] == [False, True, True]
