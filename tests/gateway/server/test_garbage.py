"""However a request ends, its body is freed at once, since the garbage collector seldom runs."""

import asyncio
import gc
import weakref

import pytest

from tests.support.engine import Call
from tests.support.gateway import sized
from tests.support.waiting import until


@pytest.fixture(autouse=True)
def no_collector():
    gc.disable()
    yield
    gc.enable()


def watch(gateway):
    """Return the requests, from now on, that are still in memory."""
    alive, receive = weakref.WeakSet(), gateway.service.receive

    def watched(request):
        alive.add(incoming := receive(request))
        return incoming

    gateway.service.receive = watched
    return alive


async def occupied(rig, **settings):
    engine, gateway = await rig.pair(kv_tokens=100, **settings)
    gateway.post(sized(80))
    await engine.next_call()
    return gateway, watch(gateway)


@pytest.mark.parametrize(
    ("limits", "headers", "code"),
    [
        ({"max_wait_s": 0.05}, {}, "wait_expired"),
        ({}, {"x-sortedf-deadline-ms": "50"}, "deadline_unreachable"),
        ({"max_body_bytes": 500}, {}, "too_large"),
        ({}, {"x-sortedf-priority": "none"}, "bad_request"),
    ],
)
async def test_after_a_refusal(rig, limits, headers, code):
    gateway, alive = await occupied(rig, limits=limits)
    assert (await gateway.post(sized(300, tag="b"), headers=headers)).code == code
    await until(lambda: not alive)


@pytest.mark.parametrize("tenant", ["a", "b"], ids=["at the door", "pushed out"])
async def test_after_a_full_backlog_and_a_hang_up(rig, tenant):
    gateway, alive = await occupied(rig, limits={"max_backlog_requests": 2})
    flood = {"x-sortedf-tenant": "a"}
    tasks = [await gateway.enqueue(sized(80, tag=tag), headers=flood) for tag in "bc"]
    tasks.append(gateway.post(sized(80, tag="d"), headers={"x-sortedf-tenant": tenant}))
    assert (await next(asyncio.as_completed(tasks))).code == "backlog_full"
    for task in tasks:
        task.cancel()
    await until(lambda: not alive)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("script", "status"),
    [(Call.finish, 200), (lambda call: call.reply(500, {}), 500), (lambda call: None, 504)],
    ids=["answered", "failed", "silent"],
)
async def test_after_an_engine_has_had_it(rig, script, status, stream):
    timeouts = {"silence_s": 0.2, "probe_interval_s": 3600} if status == 504 else {}
    _, gateway = await rig.pair(script, timeouts=timeouts, limits={"max_attempts": 2})
    alive = watch(gateway)
    assert (await gateway.post(sized(10, 1, stream=stream))).status == status
    await until(lambda: not alive)
