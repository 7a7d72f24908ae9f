import asyncio
import signal
import subprocess
from pathlib import Path

import pytest

from loadgen import processes
from tests.gateway.scheduling.conversations import body_of, words
from tests.support.engine import Call
from tests.support.gateway import CHAT, Client, sized
from tests.support.waiting import PATIENCE_S, until

LEASE = {"lease_s": 2}
FIRST_RELEASE = "aea0d6c"
# For tests that end an answer only once the engine is full. The step time test learns from the
# mock's arbitrary timing, and could hold the last request until an answer ends.
NO_STEP_TIME_TEST = "total-size"


def shared(gateway):
    return gateway.service.dispatcher.shared


async def replicas(rig, redis, engine, count=2, **settings):
    settings |= {"redis": redis.url, "replicas": LEASE}
    made = [await rig.gateway(engine, **settings) for _ in range(count)]
    await until(
        lambda: all(shared(each).replicas == count and shared(each)._entries for each in made)
    )
    return made


async def replica_process(rig, redis, engine, **env):
    env["SORTEDF_REPLICAS_LEASE_S"] = str(LEASE["lease_s"])
    starting = processes.gateway(engine.url, "--redis", redis.url, env=env)
    server = await asyncio.to_thread(rig.enter_context, starting)
    client = Client(server.url)
    rig.push_async_callback(client.close)
    return server, client


def documents(gateways, count, first=0):
    """Ten of these fill the engine."""
    return [
        gateways[index % len(gateways)].post(sized(990, tag=index, stream=True))
        for index in range(first, first + count)
    ]


def start(call):
    call.tokens(1)


async def all_succeed(engine, tasks):
    engine.release()
    assert {answer.status for answer in await asyncio.gather(*tasks)} == {200}


async def test_replicas_together_send_one_budget(redis, rig):
    open_at_arrival = []
    engine = await rig.engine(lambda call: (open_at_arrival.append(len(engine.open)), start(call)))
    gateways = await replicas(rig, redis, engine, count=3, policy=NO_STEP_TIME_TEST)
    tasks = documents(gateways, 45)
    for finished in range(35):
        await until(lambda: len(engine.calls) >= 10 + finished)  # noqa: B023
        engine.open[0].finish()
    await until(lambda: len(engine.calls) == 45)
    assert max(open_at_arrival) == 10
    await all_succeed(engine, tasks)


async def test_one_busy_replica_may_use_the_whole_engine(redis, rig):
    engine = await rig.engine(start)
    busy, _ = await replicas(rig, redis, engine)
    tasks = documents([busy], 12)
    await until(lambda: (len(engine.open), busy.waiting) == (10, 2))
    await all_succeed(engine, tasks)


async def test_a_short_request_is_not_stuck_behind_another_replicas_long_ones(redis, rig):
    engine = await rig.engine(start)
    busy, other = await replicas(rig, redis, engine)
    tasks = documents([busy], 30)
    await until(lambda: (len(engine.open), busy.waiting) == (10, 20))
    tasks.append(await other.enqueue(sized(100, tag="short", stream=True)))
    await until(lambda: busy.service.dispatcher.scheduler.claims.remote)
    engine.open[0].finish()
    await until(lambda: len(engine.calls) > 10)
    assert b"short" in engine.calls[10].body
    await all_succeed(engine, tasks)


async def test_a_silent_request_keeps_its_lease_and_no_text_is_stored(redis, rig):
    engine = await rig.engine()
    first, second = await replicas(rig, redis, engine)
    tasks = [first.post(sized(9000, tag="secret"))]
    await engine.next_call()
    tasks.append(await second.enqueue(sized(9000)))
    began_us = redis.client.time()[0] * 10**6

    def renewed_s():
        newest = redis.client.zrange("sortedf:v1:{default}:written", -1, -1, withscores=True)
        return (newest[0][1] - began_us) / 10**6

    await until(lambda: renewed_s() > LEASE["lease_s"] + 1.5)
    assert len(engine.calls) == 1
    assert b"secret" not in b"".join(redis.client.hvals("sortedf:v1:{default}:entries"))
    await all_succeed(engine, tasks)


async def test_a_killed_replicas_capacity_returns(redis, rig):
    engine = await rig.engine()
    survivor = await rig.gateway(engine, redis=redis.url, replicas=LEASE)
    doomed, client = await replica_process(rig, redis, engine)
    lost = client.post(sized(9000))
    await engine.next_call()
    waiting = await survivor.enqueue(sized(9000, tag="b"))
    doomed.process.kill()
    await asyncio.gather(lost, return_exceptions=True)
    (await engine.next_call()).finish()
    assert (await waiting).status == 200


async def test_without_redis_each_takes_its_share_and_afterwards_they_share_again(
    redis, rig, caplog
):
    engine = await rig.engine(start)
    gateways = first, second = await replicas(rig, redis, engine)
    redis.close()
    await until(lambda: not any(shared(each).up for each in gateways))
    tasks = documents([first], 12)
    await until(lambda: (len(engine.open), first.waiting) == (5, 7))
    assert await first.metric("redis_up") == 0
    assert "Redis is down" in caplog.text
    redis.start()
    await until(lambda: (len(engine.open), first.waiting) == (10, 2))
    await until(lambda: second.view_of(engine).state.kv.used_tokens > 9000)
    assert await first.metric("redis_up") == 1
    await all_succeed(engine, tasks)


async def test_a_redis_that_hangs_fails_no_request(redis, rig, monkeypatch):
    engine = await rig.engine(Call.finish)
    gateways = await replicas(rig, redis, engine)
    monkeypatch.setattr("gateway.sharing.store._TIMEOUT_S", 0.5)
    redis.process.send_signal(signal.SIGSTOP)
    try:
        await all_succeed(engine, documents(gateways, 20))
    finally:
        redis.process.send_signal(signal.SIGCONT)
    await until(lambda: all(shared(each).up for each in gateways))


async def test_a_gateway_starts_while_redis_is_down(redis, rig):
    redis.close()
    engine = await rig.engine(start)
    gateway = await rig.gateway(engine, redis=redis.url, replicas={"expected": 5})
    await until(lambda: not shared(gateway).up)
    tasks = documents([gateway], 4)
    await until(lambda: (len(engine.open), gateway.waiting) == (2, 2))
    await all_succeed(engine, tasks)


async def test_sigterm_ends_a_replica_that_has_been_busy_and_frees_its_place(redis, rig):
    engine = await rig.engine(Call.finish)
    other = await rig.gateway(engine, redis=redis.url, replicas={"lease_s": 600})
    server, client = await replica_process(rig, redis, engine)
    await all_succeed(engine, documents([client], 40))
    server.process.terminate()
    assert await asyncio.to_thread(server.process.wait, PATIENCE_S) == 0
    await all_succeed(engine, documents([other], 1))
    assert shared(other).replicas == 1


@pytest.fixture
def first_release(tmp_path):
    command = f"git archive {FIRST_RELEASE} gateway > {tmp_path}/old.tar && cd {tmp_path}"
    root = Path(__file__).parents[3]
    if subprocess.run(f"{command} && tar xf old.tar", shell=True, cwd=root, check=False).returncode:
        pytest.skip(f"this is no clone that has {FIRST_RELEASE}")
    return str(tmp_path)


async def test_a_rolling_upgrade_keeps_sharing_the_budget(first_release, redis, rig):
    open_at_arrival = []
    engine = await rig.engine(lambda call: (open_at_arrival.append(len(engine.open)), start(call)))
    new = await rig.gateway(engine, redis=redis.url, replicas=LEASE, policy=NO_STEP_TIME_TEST)
    server, old = await replica_process(rig, redis, engine, PYTHONPATH=first_release)
    assert "observing" not in (await old.get("/status")).json
    await until(lambda: shared(new).replicas == 2 and shared(new)._entries)
    tasks = documents([old, new], 40)
    for finished in range(30):
        await until(lambda: len(engine.calls) >= 10 + finished)  # noqa: B023
        engine.open[0].finish()
    await until(lambda: len(engine.calls) == 40)
    assert max(open_at_arrival) == 10
    await all_succeed(engine, tasks)
    assert turn_entries(redis)
    assert (await old.get("/status")).json["redis"] == {"up": True, "replicas": 2}
    assert "Traceback" not in server.log()


def turn_entries(redis):
    entries = redis.client.hgetall("sortedf:v1:{default}:entries")
    return [value for field, value in entries.items() if b" turn:" in field]


def conversation(name, turns):
    texts = (words(f"{name} {number}", 300) for number in range(2 * turns - 1))
    return body_of(CHAT, words("system", 300), *texts) | {"user": name}


async def test_a_turn_finds_its_engine_through_any_replica_and_redis_gets_no_text(redis, rig):
    engines = [await rig.engine(Call.finish, kv_tokens=100_000) for _ in range(3)]
    gateways = await replicas(rig, redis, engines, count=3)
    for turns in range(1, 5):
        for number, name in enumerate("abc"):
            answer = await gateways[(turns + number) % 3].post(
                conversation(name, turns), headers={"x-sortedf-session": f"secret {name}"}
            )
            assert answer.status == 200
            await until(lambda: len({sent_tokens(each) for each in gateways}) == 1)
    homes = {(call.json["user"], each.url) for each in engines for call in each.calls}
    assert len(homes) == 3
    assert all(each.service.dispatcher.scheduler.sessions.typical_tokens for each in gateways)
    stored = b"".join(turn_entries(redis))
    assert stored and b"secret" not in stored and words("system", 3).encode() not in stored


def sent_tokens(gateway):
    """By all replicas, as far as it has heard."""
    return sum(each.state.prompt_tokens for each in gateway.service.fleet.engines.values())


async def test_a_turn_waits_for_the_news_of_the_one_before(redis, rig):
    engine, rarely = await rig.engine(Call.finish), {"lease_s": 6000}
    first, second = [await rig.gateway(engine, redis=redis.url, replicas=rarely) for _ in range(2)]
    for turns in (1, 2):
        await second.post(conversation("a", turns))
    await until(lambda: len(turn_entries(redis)) == 3)  # A first turn has only its end.
    await first.post(conversation("b", 1))
    await until(lambda: len(turn_entries(redis)) == 4)
    engine.script = None
    task = second.post(conversation("b", 2))
    await until(lambda: second.running)
    (job,) = second.view_of(engine).state.jobs
    assert job.state.history_tokens > 500
    await all_succeed(engine, [task])


async def test_turns_from_an_outage_are_not_told_after_it(redis, rig):
    engine = await rig.engine(Call.finish)
    first, second = await replicas(rig, redis, engine)
    redis.close()
    await until(lambda: not shared(first).up)
    await first.post(sized(500))
    redis.start()
    await until(lambda: shared(first).up and shared(second).up)
    await first.post(sized(300, tag="b"))
    assert await until(lambda: sent_tokens(second)) == 300
