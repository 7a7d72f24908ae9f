"""Metrics by class, and what they leave out."""

import pytest

from gateway.server.outcomes import Outcome
from gateway.server.telemetry.record import RequestRecord
from gateway.server.telemetry.tallies import Tally
from tests.support.engine import Call
from tests.support.gateway import chat, sized


async def test_ended_requests_are_told_apart_by_class(rig):
    _, gateway = await rig.pair(Call.finish, ttft_goal_s=600)
    page = (await gateway.get("/metrics")).body
    assert b'class_prompt_tokens_total{model_name="m",priority="background"} 0' in page
    await gateway.post(sized(5, stream=True), headers={"x-sortedf-priority": "high"})
    await gateway.post(sized(7, stream=True, service_tier="flex"))
    metric = gateway.metric
    assert await metric("class_prompt_tokens_total", priority="high") == 5
    assert await metric("class_prompt_tokens_total", priority="background") == 7
    assert await metric("prompt_tokens_total") == 12
    assert await metric("requests_total", outcome="completed") == 2
    for name in ("e2e_request_latency_seconds_count", "time_to_first_token_seconds_count"):
        assert (await metric(name), await metric(f"class_{name}")) == (1, 2)
    assert (await metric("goals_total"), await metric("goals_total", result="met")) == (1, 1)


async def test_the_autoscalers_signals_leave_background_work_out(rig):
    engine, gateway = await rig.pair()
    gateway.post(sized(5000, tag="a", service_tier="flex"))
    await engine.next_call()
    await gateway.enqueue(sized(6000, tag="b", service_tier="flex"))
    for name in (
        "num_requests_waiting",
        "backlog_work_seconds",
        "num_requests_running",
        "kv_used_tokens",
    ):
        assert await gateway.metric(name) == 0, name
    for name in ("class_requests_waiting", "class_requests_running"):
        assert await gateway.metric(name, priority="background") == 1
    assert await gateway.metric("class_backlog_work_seconds", priority="background") > 0
    assert await gateway.metric("kv_background_tokens") >= 5000


async def test_a_class_may_itself_be_called_background(rig):
    _, gateway = await rig.pair(Call.finish, priorities=["default", "background"])
    await gateway.post(chat(), headers={"x-sortedf-priority": "background"})
    await gateway.post(chat(service_tier="flex"))
    lines = (await gateway.get("/metrics")).body.splitlines()
    series = [line.rpartition(b" ")[0] for line in lines if not line.startswith(b"#")]
    assert len(series) == len(set(series))
    assert await gateway.metric("e2e_request_latency_seconds_count") == 1


@pytest.mark.parametrize(
    ("facts", "result"),
    [
        ({"stream": True, "ttft_s": 1.9, "latency_s": 6.8}, "met"),
        ({"stream": True, "ttft_s": 2.1, "latency_s": 3}, "missed"),
        ({"stream": True, "ttft_s": 0.1, "latency_s": 5.2}, "missed"),
        ({"latency_s": 6.9}, "met"),
        ({"latency_s": 7.1}, "missed"),
        ({"sent_s": 2.1, "latency_s": 3}, "missed"),
        ({"outcome": Outcome.BACKLOG_FULL, "sent_s": None}, "missed"),
        ({"outcome": Outcome.CANCELLED, "sent_s": None, "latency_s": 3}, "missed"),
        ({"outcome": Outcome.CANCELLED, "stream": True, "ttft_s": 1, "latency_s": 3}, None),
        ({"outcome": Outcome.RATE_LIMITED}, None),
    ],
)
def test_what_meets_goals_of_2_s_and_50_ms(facts, result):
    usual = {"priority": "high", "outcome": Outcome.COMPLETED, "output_tokens": 101, "sent_s": 0}
    (tally := Tally()).add(RequestRecord("id", "/", 0, **usual | facts), 2, 0.05)
    assert [name for name, count in tally.counts["goals"].items() if count] == [result] * bool(
        result
    )
