import random
from itertools import groupby

import pytest

from tests.support.batches import User, asked, ids, line, lines
from tests.support.engine import MODEL
from tests.support.gateway import chat
from tests.support.waiting import until


async def one_at_a_time(rig, folder):
    engine = await rig.engine()
    gateway = await rig.gateway({"url": engine.url, "max_sequences": 1}, batch_dir=folder)
    return engine, gateway, await rig.enter_async_context(User(gateway))


async def test_lines_with_a_common_prefix_run_together(rig, folder):
    engine, _, user = await one_at_a_time(rig, folder)
    engine.release()
    texts = [f"{'rules ' * 99}{f'page{n % 5} ' * 50}{n} group{n % 5}" for n in range(200)]
    random.Random(0).shuffle(texts)
    await user.poll(await user.submit(b"".join(line(n, chat(t)) for n, t in enumerate(texts))))
    # In the file's order there are 160 changes. Lines that start at once may overtake each other.
    assert len(list(groupby(map(asked, engine.calls)))) < 30


async def test_few_lines_wait_in_the_scheduler(rig, folder):
    _, gateway, user = await one_at_a_time(rig, folder)
    batch = await user.submit(lines(2000))
    await until(lambda: gateway.waiting > 60)
    await user.poll(await user.batches.cancel(batch.id))
    assert len(gateway.records) < 200


async def test_a_roomy_engine_gets_many_more_lines_than_ever_wait(start):
    engine, _, user = await start(kv_tokens=10_000_000)
    batch = await user.submit(b"".join(line(n, chat(max_tokens=5)) for n in range(300)))
    await until(lambda: len(engine.open) > 200)
    engine.release()
    assert await user.answered(batch) == ids(300)


async def order_of_two(rig, folder, clock, hours):
    """The batch of each line as it ran, where `b` was made so many hours after `a`."""
    engine, _, user = await one_at_a_time(rig, folder)
    first = await user.submit(lines(600, "a"))
    clock.hours = hours
    second = await user.poll(await user.submit(lines(100, "b")), lambda b: b.in_progress_at)
    engine.release()
    for batch in (first, second):
        await user.poll(batch)
    return "".join(asked(call)[0] for call in engine.calls)


async def test_a_small_batch_does_not_wait_for_a_large_one(rig, folder, clock):
    assert (await order_of_two(rig, folder, clock, 1)).rindex("b") < 450


async def test_a_batch_past_half_of_its_window_goes_first(rig, folder, clock):
    assert (await order_of_two(rig, folder, clock, 13)).index("b") > 450


async def test_a_tenant_does_not_wait_for_the_batches_of_another(rig, folder):
    engine, gateway, crowd = await one_at_a_time(rig, folder)
    for _ in range(8):
        await crowd.submit(lines(100, "a"))
    user = await rig.enter_async_context(User(gateway, tenant="b"))
    batch = await user.poll(await user.submit(lines(100, "b")), lambda b: b.in_progress_at)
    engine.release()
    await user.poll(batch)
    assert "".join(asked(call)[0] for call in engine.calls).rindex("b") < 400


@pytest.mark.parametrize("route", ["/v1/embeddings", "/v1/completions"])
async def test_unscheduled_lines_go_one_at_a_time_beside_interactive_requests(start, route):
    engine, gateway, user = await start(observe=route != "/v1/embeddings")
    gateway.post(chat())
    interactive = await engine.next_call()
    body = {"model": MODEL, "input": "text", "prompt": "text"}
    content = b"".join(line(n, body, route) for n in range(5))
    batch = await user.submit(content, route)
    for _ in range(5):
        call = await engine.next_call()
        await engine.probed(1)
        assert engine.open == [interactive, call]
        call.reply(200, {"data": []})
    assert await user.answered(batch) == ids(5)
