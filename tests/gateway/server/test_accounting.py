"""A request holds its budget for exactly as long as the engine works on it."""

import asyncio
import random

import pytest

from gateway.scheduling.policy import POLICIES, SOLVERS
from tests.support.engine import Call
from tests.support.gateway import chat, config, sized
from tests.support.kinds import count_words
from tests.support.waiting import until


async def test_a_request_that_hangs_up_while_queued_is_never_sent(rig):
    engine, gateway = await rig.pair(kv_tokens=100)
    running = gateway.post(sized(80))
    await engine.next_call()
    (await gateway.enqueue(sized(80, tag="b"))).cancel()
    assert await gateway.outcomes(1) == ["cancelled"]
    engine.release()
    await running
    await gateway.settled()
    assert len(engine.calls) == 1


@pytest.mark.parametrize("stream", [False, True])
async def test_a_hang_up_before_the_headers_or_mid_stream_closes_upstream(rig, stream):
    engine, gateway = await rig.pair()
    opening = asyncio.create_task(gateway.open(chat(stream=stream)))
    call = await engine.next_call()
    if stream:
        call.tokens()
        (await opening).close()
    opening.cancel()
    await until(lambda: call.hung_up)
    assert await gateway.outcomes(1) == ["cancelled"]
    assert gateway.running == 0


async def test_a_client_that_leaves_at_the_end_marker_has_completed(rig):
    engine, gateway = await rig.pair(lambda call: (call.tokens(), call.write(b"data: [DONE]\n\n")))
    response = await gateway.open(chat(stream=True))
    await response.content.readuntil(b"[DONE]")
    response.close()
    assert await gateway.outcomes(1) == ["completed"]
    await until(lambda: engine.calls[0].hung_up)


async def test_streams_cancelled_at_random_points_leave_nothing_reserved(rig):
    async def endless(call):
        while not call.hung_up:
            call.tokens()
            await asyncio.sleep(0.002)

    async def client(number, patience_s):
        answer = gateway.post(sized(20, 50, tag=number, stream=True))
        await asyncio.sleep(patience_s)
        answer.cancel()

    engine, gateway = await rig.pair(endless, kv_tokens=1500)
    rng = random.Random(0)
    await asyncio.gather(*(client(number, rng.uniform(0, 0.8)) for number in range(200)))
    await gateway.settled()
    await until(lambda: not engine.open)
    assert {record.outcome for record in gateway.records} <= {"cancelled"}


async def test_a_reset_mid_body_frees_the_budget_exactly_once(rig):
    engine, gateway = await rig.pair(lambda call: call.tokens(), kv_tokens=100)
    broken = await gateway.open(sized(30, stream=True))
    kept = await gateway.open(sized(30, tag="b", stream=True))
    waiting = [await gateway.enqueue(sized(30, tag=tag, stream=True)) for tag in "cd"]
    engine.calls[0].reset()
    assert b"stream_broken" in await broken.read()
    await until(lambda: len(engine.calls) == 3)
    await engine.probed()
    assert (gateway.running, gateway.waiting, len(engine.calls)) == (2, 1, 3)
    engine.release()
    await asyncio.gather(kept.read(), *waiting)


async def test_a_silent_request_stays_counted_through_all_housekeeping(rig):
    engine, gateway = await rig.pair(kv_tokens=100, timeouts={"probe_interval_s": 0.005})
    silent = gateway.post(sized(80))
    await engine.next_call()
    waiting = await gateway.enqueue(sized(80, tag="b"))
    listings = engine.asked("/v1/models")
    await until(lambda: engine.asked("/v1/models") >= listings + 3)  # The rarest chore.
    assert await gateway.metric("kv_used_tokens") >= 80
    assert len(engine.calls) == 1
    engine.release()
    await asyncio.gather(silent, waiting)


async def test_load_survives_probes_a_health_flap_and_a_reload(rig):
    engine, gateway = await rig.pair(lambda call: call.tokens())
    streams = [await gateway.open(chat(stream=True)) for _ in range(10)]
    for status, ready in ((503, False), (200, True)):
        engine.pages["/health"] = lambda call, status=status: (status, b"")
        await until(lambda ready=ready: gateway.service.ready == ready)
        assert await gateway.metric("num_requests_running") == 10
    await gateway.service.reload(config(engine, kv_budget=5000))
    await engine.probed()
    assert await gateway.metric("num_requests_running") == 10
    engine.release()
    await asyncio.gather(*(each.read() for each in streams))
    assert await gateway.outcomes(10) == ["completed"] * 10


async def test_metrics_frozen_at_idle_let_in_only_what_fits(rig):
    # Half a request to spare, since running ones are counted as growing while real time passes.
    engine, gateway = await rig.pair(kv_tokens=3150, timeouts={"probe_s": 30})
    answers = [gateway.post(sized(299, 1, tag=number)) for number in range(500)]
    await until(lambda: gateway.waiting + len(engine.calls) == 500 and len(engine.calls) >= 10)
    await engine.probed(5)
    assert len(engine.calls) == 10
    engine.release(lambda call: call.finish(1))
    assert {answer.status for answer in await asyncio.gather(*answers)} == {200}


async def test_service_goes_on_without_engine_metrics_and_a_gauge_says_so(rig):
    engine, gateway = await rig.pair(Call.finish, timeouts={"probe_interval_s": 0.005})
    await until(lambda: gateway.view_of(engine).metrics_up)
    engine.pages["/metrics"] = lambda call: (500, b"")
    await engine.probed(35)
    assert (await gateway.post(chat())).status == 200
    assert await gateway.metric("engine_metrics_up") == 0
    assert await gateway.metric("kv_budget_tokens") == 10_000


async def test_no_pool_caps_the_requests_that_are_open(rig):
    engine, gateway = await rig.pair(kv_tokens=1_000_000)
    answers = [gateway.post(chat()) for _ in range(300)]
    await until(lambda: len(engine.open) == 300)
    engine.release()
    assert {answer.status for answer in await asyncio.gather(*answers)} == {200}


async def test_a_large_max_tokens_is_neither_reserved_nor_refused(rig):
    engine, gateway = await rig.pair(kv_tokens=5000)
    answers = [gateway.post(chat(max_tokens=1_000_000)) for _ in range(3)]
    await until(lambda: len(engine.open) == 3)
    engine.release()
    await asyncio.gather(*answers)


async def test_a_request_too_large_to_share_the_engine_runs_alone(rig):
    engine, gateway = await rig.pair(kv_tokens=100)
    huge = gateway.post(sized(500))
    await engine.next_call()
    small = await gateway.enqueue(sized(1, tag="b"))
    engine.release()
    assert [answer.status for answer in await asyncio.gather(huge, small)] == [200, 200]


@pytest.mark.parametrize(("policy", "order"), [("sorted-f", [55, 70, 90]), ("fcfs", [90, 55, 70])])
async def test_the_policy_decides_who_goes_next(rig, policy, order):
    engine, gateway = await rig.pair(kv_tokens=100, policy=policy, tail_guard="off")
    answers = [gateway.post(sized(80))]
    await engine.next_call()
    answers += [await gateway.enqueue(sized(size, 5, tag=size)) for size in (90, 55, 70)]
    engine.release()
    await asyncio.gather(*answers)
    assert [count_words(call.json) for call in engine.calls[1:]] == order


@pytest.mark.parametrize(
    "settings", [*({"policy": each} for each in POLICIES), *({"solver": each} for each in SOLVERS)]
)
async def test_every_policy_and_solver_serves_a_backlog(rig, settings):
    engine, gateway = await rig.pair(kv_tokens=600, **settings)
    bodies = [chat(f"{each} " * (5 + 7 * each), stream=each % 2 == 0) for each in range(30)]
    answers = [gateway.post(body) for body in bodies]
    await until(lambda: gateway.waiting + gateway.running == 30)
    assert gateway.waiting
    engine.release()
    await asyncio.gather(*answers)
    assert await gateway.outcomes(30) == ["completed"] * 30


async def test_amin_evicts_only_a_request_of_which_the_client_has_seen_nothing(rig):
    engine, gateway = await rig.pair(kv_tokens=400, policy="sorted-f-amin")
    seen = gateway.post(chat("a " * 100, stream=True))
    streaming = await engine.next_call()
    streaming.tokens()
    unseen = gateway.post(chat("b " * 100))
    evicted = await engine.next_call()
    streaming.tokens(500)
    await until(lambda: evicted.hung_up)
    await engine.probed()
    assert engine.open == [streaming]  # It overflows alone, and goes on.
    engine.release()
    assert (await seen).body == streaming.sent
    assert (await unseen).body == engine.calls[-1].sent
    assert await gateway.metric("evictions_total") == 1
    assert [record.attempts for record in gateway.records] == [1, 1]
