"""An operator can see why a request waited, and what the gateway believes of each engine."""

import asyncio
import json

import pytest

from tests.support.engine import Call
from tests.support.gateway import chat, sized
from tests.support.waiting import until


@pytest.fixture
def log(tmp_path):
    return tmp_path / "requests.jsonl"


async def lines(log, count):
    await until(lambda: log.read_text().count("\n") == count)
    return [json.loads(line) for line in log.read_text().splitlines()]


@pytest.mark.parametrize(
    ("backend", "reason"), [({"kv_budget": 100}, "memory"), ({"max_sequences": 1}, "slots")]
)
async def test_the_log_and_a_counter_say_what_a_request_waited_for(rig, log, backend, reason):
    engine = await rig.engine()
    gateway = await rig.gateway({"url": engine.url, **backend}, request_log=str(log))
    first = gateway.post(sized(80))
    await engine.next_call()
    second = await gateway.enqueue(sized(80, tag="b"))
    await engine.probed()
    assert await gateway.metric("backlog_work_seconds") > 0
    engine.release()
    await asyncio.gather(first, second)
    at_once, waited = await lines(log, 2)
    assert (at_once["waited_for"], waited["waited_for"]) == (None, reason)
    for labels in ({}, {"reason": reason}):
        waited_s = await gateway.metric("waited_seconds_total", **labels)
        assert waited_s == pytest.approx(waited["queue_s"], abs=1e-3) and waited_s > 0


@pytest.mark.parametrize("was_up", [False, True])
async def test_a_wait_for_an_engine_is_not_blamed_on_the_scheduler(rig, log, was_up):
    engine = await rig.engine(Call.finish, up=was_up)
    gateway = await rig.gateway(engine, request_log=str(log))
    engine.kill()
    await until(lambda: not gateway.service.ready)
    answer = gateway.post(chat())
    await until(lambda: gateway.service.queues)
    await engine.start()
    assert (await answer).status == 200
    assert (await lines(log, 1))[0]["waited_for"] == "no_engine"


async def test_a_returning_session_shows_as_a_cache_hit_and_a_resident(rig, log):
    engine, gateway = await rig.pair(Call.finish, kv_tokens=100_000, request_log=str(log))
    body = chat("word " * 4000)
    for _ in range(3):
        await gateway.post(body)
        body["messages"] += [{"role": each, "content": "more"} for each in ("assistant", "user")]
    first, *later = [line["scheduled"] for line in await lines(log, 3)]
    assert (first["history_tokens"], first["cached_tokens"]) == (0, 0)
    for turn in later:
        assert min(turn["history_tokens"], turn["cached_tokens"]) > 3500
        assert 0 < turn["cost_s"] < first["cost_s"]
    cached_tokens = sum(turn["cached_tokens"] for turn in later)
    assert await gateway.metric("engine_cached_tokens_total") == cached_tokens
    assert await gateway.metric("engine_prompt_tokens_total") == pytest.approx(12_000, rel=0.02)
    assert await gateway.metric("kv_idle_tokens") == pytest.approx(4000, rel=0.02)
    engine.script = None
    turn = gateway.post(body)
    await until(lambda: engine.open)
    assert await gateway.metric("sessions_resident") == 1
    engine.release()
    await turn


async def test_the_learned_step_time_is_in_the_status_and_the_metrics(rig):
    _, gateway = await rig.pair(lambda call: call.finish(5000))

    async def base_s():
        (row,) = (await gateway.get("/status")).json["engines"]
        exported_s = await gateway.metric("engine_step_term_seconds", term="base")
        assert exported_s == row["step_time"]["base_s"]
        return exported_s

    guessed_s = await base_s()
    while not await gateway.metric("engine_step_observations_total"):
        await gateway.post(chat())
    assert await base_s() < guessed_s
