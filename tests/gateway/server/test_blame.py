"""A bad request is not a bad engine, and a dead engine is not a live one."""

import asyncio
import logging

import pytest

from tests.support.engine import Call
from tests.support.gateway import CHAT, chat
from tests.support.waiting import until

LINKED = chat([{"type": "image_url", "image_url": {"url": "http://pictures.invalid/a.png"}}])


def fails(call):
    call.reply(500, {"error": {"message": "No."}})


@pytest.mark.parametrize("body", [LINKED, chat()])
async def test_requests_that_fail_anywhere_are_tried_twice_and_pause_nothing(rig, body):
    engines = [await rig.engine(fails) for _ in range(3)]
    gateway = await rig.gateway(engines)
    while body is not LINKED and not all(each.calls for each in engines):
        await asyncio.gather(*(gateway.post(body) for _ in range(6)))  # Each is heard once.
    before = sum(len(each.calls) for each in engines)
    answers = await asyncio.gather(*(gateway.post(body) for _ in range(12)))
    assert {each.status for each in answers} == {500}
    assert sum(len(each.calls) for each in engines) == before + 24
    assert all(gateway.view_of(each).health.paused_until_s < 0 for each in engines)


async def test_an_engine_that_fails_what_another_serves_is_paused(rig):
    bad, good = await rig.engine(fails), await rig.engine(Call.finish)
    gateway = await rig.gateway([bad, good])
    answers = await asyncio.gather(*(gateway.post(chat(str(number))) for number in range(20)))
    assert {each.status for each in answers} == {200} and len(bad.calls) >= 3
    assert gateway.view_of(bad).health.paused_until_s > 0


def freeze(engine):
    """It answers probes, and counts no more tokens. Return the trials that it is sent."""
    page, trials = engine.pages["/metrics"](None)[1] + b"vllm:generation_tokens_total 7\n", []
    engine.pages["/metrics"] = lambda call: (200, page)
    receive = engine._receive
    engine._receive = lambda call: (
        trials.append(call) if call.path == CHAT and not call.id else receive(call)
    )
    return trials


@pytest.mark.parametrize("stream", [True, False])
async def test_a_frozen_core_loses_its_requests_and_gets_none_until_it_works(rig, stream):
    engines = [await rig.engine() for _ in range(2)]
    trials = {each: freeze(each) for each in engines}
    gateway = await rig.gateway(engines, timeouts={"silence_s": 0.4})
    first = gateway.post(chat(stream=stream))
    await until(lambda: any(each.calls for each in engines))
    sound, frozen = sorted(engines, key=lambda each: len(each.calls))
    sound.release()
    assert (await first).status == 200
    await until(lambda: "runs nothing" in str(gateway.view_of(frozen).problem))
    await asyncio.gather(*(gateway.post(chat(str(number))) for number in range(8)))
    [trial] = trials[frozen]
    assert (len(frozen.calls), trial.json["max_tokens"], trials[sound]) == (1, 1, [])
    trial.finish(1)
    await until(lambda: gateway.view_of(frozen).state.open)


async def test_a_long_answer_behind_frozen_gauges_is_left_to_finish(rig):
    engines = [await rig.engine() for _ in range(2)]
    trials = {each: freeze(each) for each in engines}
    gateway = await rig.gateway(engines, timeouts={"silence_s": 1})
    answer = gateway.post(chat())
    await until(lambda: any(each.calls for each in engines))
    other, busy = sorted(engines, key=lambda each: len(each.calls))
    for number in range(3):
        await until(lambda number=number: len(trials[busy]) > number)
        trials[busy][number].finish(1)
    busy.release()
    assert (await answer).status == 200 and not other.calls


async def test_an_outage_is_answered_while_a_request_hangs_on_the_engine(rig):
    engine, gateway = await rig.pair(timeouts={"outage_s": 0.1, "probe_s": 0.1})
    await until(lambda: gateway.view_of(engine).serving)
    gateway.post(chat())
    await engine.next_call()
    engine.pages = dict.fromkeys(engine.pages, lambda call: None)
    await until(lambda: gateway.view_of(engine).problem)
    assert (await gateway.post(chat())).code == "no_engine"


async def test_an_engine_that_cannot_be_reached_names_the_proxy_that_is_ignored(
    rig, caplog, monkeypatch
):
    engine = await rig.engine(up=False)
    monkeypatch.setattr("os.environ", {"HTTP_PROXY": "http://user:secret@127.0.0.1:1"})
    with caplog.at_level(logging.WARNING):
        await rig.gateway(engine)
    assert "HTTP_PROXY is ignored" in caplog.text and "secret" not in caplog.text
