import asyncio
import random

import pytest

from tests.support.gateway import chat, config
from tests.support.waiting import until


@pytest.mark.parametrize("seed", range(3))
async def test_under_random_faults_every_request_ends_once_and_nothing_stays_counted(rig, seed):
    rng = random.Random(seed)
    engines = [await rig.engine(kv_tokens=1500) for _ in range(2)]
    gateway = await rig.gateway(engines)
    tasks, down = {}, set()

    def known():
        return [
            each.id for each in (*gateway.records, *(e.incoming for e in gateway.service.exchanges))
        ]

    async def arrive():
        name = str(len(tasks))
        body = chat(f"{name} " * rng.randint(1, 900), stream=rng.random() < 0.7)
        tasks[name] = gateway.post(body, headers={"x-request-id": name})
        await until(lambda: name in known())

    async def hang_up():
        rng.choice(list(tasks.values())).cancel()

    async def answer_somehow():
        for call in rng.choice(engines).open[:2]:
            if call.streamed and rng.random() < 0.4:
                call.tokens(rng.choice([1, 3000]))  # Far more than was predicted.
            elif rng.random() < 0.7:
                call.finish(rng.randint(1, 300))
            elif call.began or rng.random() < 0.5:
                call.reset()
            else:
                call.reply(rng.choice([400, 500, 503]), {})

    async def fail_or_return():
        if (engine := rng.choice(engines)) in down:
            await engine.start()
        else:
            engine.kill()
        down.symmetric_difference_update([engine])

    async def reload():
        kept = rng.sample(engines, rng.randint(1, 2))
        await gateway.service.reload(config(kept, kv_budget=rng.randint(500, 3000)))

    await arrive()
    events = [arrive, answer_somehow, hang_up, fail_or_return, reload]
    for event in rng.choices(events, [10, 10, 2, 1, 1], k=300):
        await event()
        await asyncio.sleep(0.001)
    for engine in engines:
        engine.release()
        if engine in down:
            await engine.start()
    await gateway.service.reload(config(engines))
    await asyncio.wait(tasks.values())
    await gateway.settled()
    assert sorted(record.id for record in gateway.records) == sorted(tasks)
    assert not [
        task.exception() for task in tasks.values() if not task.cancelled() and task.exception()
    ]
