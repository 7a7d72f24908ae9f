"""A request that cannot be answered in time is refused early, and one that has begun is not cut."""

import pytest

from tests.support.engine import Call
from tests.support.gateway import chat, sized
from tests.support.waiting import until

LONG_OUTAGE = {"outage_s": 3600}


def within(milliseconds):
    return {"x-sortedf-deadline-ms": str(milliseconds)}


async def test_a_hopeless_request_never_reaches_the_engine(rig):
    engine, gateway = await rig.pair(Call.finish)
    answer = await gateway.post(sized(5000), headers=within(1))
    assert (answer.status, answer.code) == (429, "deadline_unreachable")
    assert answer.headers["Retry-After"] == "1" and not engine.calls
    assert await gateway.metric("deadlines_total", result="refused") == 1


@pytest.mark.parametrize("was_up", [False, True])
async def test_a_wait_for_an_engine_ends_at_the_deadline(rig, was_up):
    engine = await rig.engine(up=was_up)
    gateway = await rig.gateway(engine, timeouts=LONG_OUTAGE)
    engine.kill()
    await until(lambda: not gateway.service.ready)
    assert (await gateway.post(chat(), headers=within(100))).code == "deadline_unreachable"


async def test_an_answer_that_has_begun_may_be_late(rig):
    engine, gateway = await rig.pair(lambda call: call.tokens())
    late = gateway.post(sized(1, 1, stream=True), headers=within(400))
    await engine.next_call()
    await engine.probed(10)
    engine.release()
    assert (await late).body == engine.calls[0].sent
    await gateway.post(chat(), headers=within(600_000))
    await gateway.post(chat())
    counts = [await gateway.metric("deadlines_total", result=each) for each in ("met", "missed")]
    assert counts == [1, 1]
