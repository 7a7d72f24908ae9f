"""`--observe` holds nothing back, and still learns, logs and measures."""

import asyncio

from gateway.traces import read_trace
from tests.support.gateway import config, sized
from tests.support.waiting import until


async def test_a_reload_turns_observing_on_and_off_with_nothing_dropped(rig):
    engine, gateway = await rig.pair(kv_tokens=100)
    answers = [gateway.post(sized(80))]
    await engine.next_call()
    answers += [await gateway.enqueue(sized(80, tag=tag)) for tag in "bc"]
    await gateway.service.reload(config(engine, observe=True))
    answers.append(gateway.post(sized(80, tag="d")))
    await until(lambda: len(engine.open) == 4)
    assert await gateway.metric("observing") == 1
    assert await gateway.metric("kv_used_tokens") >= 320
    await gateway.service.reload(config(engine))
    answers.append(await gateway.enqueue(sized(80, tag="e")))
    engine.release()
    await asyncio.gather(*answers)
    assert await gateway.outcomes(5) == ["completed"] * 5


async def test_observing_refuses_no_deadline_and_its_log_is_a_trace(rig, tmp_path):
    log = tmp_path / "requests.jsonl"
    engine, gateway = await rig.pair(kv_tokens=100, observe=True, request_log=str(log))
    hopeless = {"x-sortedf-deadline-ms": "1"}
    answers = [gateway.post(sized(900, tag=tag), headers=hopeless) for tag in "abc"]
    await until(lambda: len(engine.open) == 3)
    engine.release(lambda call: call.finish(7))
    await asyncio.gather(*answers)
    await until(lambda: log.read_text().count("\n") == 3)
    assert log.read_text().count('"kv_budget":100,') == 3
    sizes = [(each.prompt_tokens, each.output_tokens) for each in read_trace(log).requests]
    assert sizes == [(900, 7)] * 3
    assert [each.waited_for for each in gateway.records] == [None] * 3
