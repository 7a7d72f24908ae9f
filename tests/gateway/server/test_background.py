"""Flex requests and the lines of batches."""

import asyncio
import json

import pytest

from gateway.server.lines import run_line
from tests.support.engine import MODEL, Call
from tests.support.gateway import CHAT, chat, sized
from tests.support.waiting import until


def line(gateway, body, route=CHAT, tenant=""):
    return asyncio.create_task(run_line(gateway.service, route, json.dumps(body).encode(), tenant))


def running_job(gateway, engine):
    (job,) = gateway.view_of(engine).state.jobs
    return job


@pytest.mark.parametrize(
    ("tier", "background", "priority"), [("flex", True, 3), ("priority", False, 1), (7, False, 1)]
)
async def test_flex_is_background_work_below_every_class(rig, tier, background, priority):
    engine, gateway = await rig.pair(None)
    gateway.post(chat(service_tier=tier))
    await engine.next_call()
    job = running_job(gateway, engine)
    assert (job.background, job.priority) == (background, priority)


async def test_the_goals_reach_the_scheduler(rig):
    _, gateway = await rig.pair(ttft_goal_s=2, tpot_goal_s=0.05)
    policy = gateway.service.dispatcher.scheduler.policy
    assert (policy.ttft_goal_s, policy.tpot_goal_s) == (2, 0.05)


async def test_flex_has_its_own_backlog_and_its_own_patience(rig):
    limits = {"max_backlog_requests": 1, "max_wait_s": 0.05}
    engine, gateway = await rig.pair(None, limits=limits, deadlines_s={"default": 3600})
    gateway.post(sized(9000, tag="a"))
    await engine.next_call()
    flex = await gateway.enqueue(sized(5000, tag="b", service_tier="flex"))
    assert (await gateway.post(sized(5000, tag="c"))).code == "wait_expired"
    engine.release()
    assert (await flex).status == 200
    assert [each.deadline_s for each in gateway.records if each.background] == [None]


@pytest.mark.parametrize("tokens", [3, 20_000])
async def test_a_line_is_scheduled_and_answered_without_a_key(rig, tokens):
    engine, gateway = await rig.pair(None, environ={"SORTEDF_API_KEYS": "k"}, keep_alive=0.01)
    answering = line(gateway, chat(), tenant="ann")
    call = await engine.next_call()
    job = running_job(gateway, engine)
    assert (job.background, job.tenant) == (True, "ann")
    call.finish(tokens)
    status, body, record = await answering
    assert (status, body, record.output_tokens) == (200, call.sent, tokens)


async def test_a_line_may_be_a_stream_or_an_embedding(rig):
    engine, gateway = await rig.pair(Call.finish)
    assert (await line(gateway, chat(stream=True))).body == engine.calls[0].sent
    engine.script = lambda call: call.reply(200, {"data": []})
    answer = await line(gateway, {"model": MODEL, "input": "a"}, "/v1/embeddings")
    assert (answer.status, answer.body, answer.record.background) == (200, b'{"data": []}', True)


async def test_a_refused_line_gets_the_gateways_error(rig):
    _, gateway = await rig.pair()
    status, body, _ = await line(gateway, {"model": MODEL})
    assert (status, json.loads(body)["error"]["param"]) == (400, "messages")


async def test_cancelling_a_line_hangs_up(rig):
    engine, gateway = await rig.pair(None)
    answering = line(gateway, chat())
    call = await engine.next_call()
    answering.cancel()
    await until(lambda: call.hung_up)
    assert await gateway.outcomes(1) == ["cancelled"]


@pytest.mark.parametrize("path", ["/v1/batches", "/v1/files/file-1/content"])
async def test_the_batch_routes_name_their_setting(rig, path):
    _, gateway = await rig.pair()
    answer = await gateway.get(path)
    assert (answer.status, answer.code) == (404, "not_found")
    assert "--batch-dir" in answer.json["error"]["message"]


@pytest.mark.parametrize("stream", [False, True])
async def test_a_flex_request_that_is_taken_back_runs_again_unseen(rig, stream):
    engine, gateway = await rig.pair(limits={"max_attempts": 1})
    flex = gateway.post(sized(6000, tag="a", service_tier="flex", stream=stream))
    first = await engine.next_call()
    urgent = gateway.post(sized(6000, tag="b"))
    await until(lambda: first.hung_up)
    (await engine.next_call()).finish()
    assert (await urgent).status == 200
    again = await engine.next_call()
    again.finish()
    assert (again.body, (await flex).status, (await flex).body) == (first.body, 200, again.sent)
    assert await gateway.metric("evictions_total") == 1
    assert await gateway.metric("engine_attempts_total", result="failed") == 0
