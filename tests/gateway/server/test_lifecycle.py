"""Drain and reload, in this process and by signals to a real one."""

import asyncio
import signal

import pytest

from gateway.errors import UserError
from loadgen import processes
from tests.support.engine import Call
from tests.support.gateway import Client, chat, config, sized
from tests.support.waiting import PATIENCE_S, until


async def serve(rig, *flags):
    starting = processes.gateway([], *flags)
    server = await asyncio.to_thread(starting.__enter__)
    rig.push_async_callback(asyncio.to_thread, starting.__exit__, None, None, None)
    client = Client(server.url)
    rig.push_async_callback(client.close)
    return server, client


async def reaches(client, name, value, **labels):
    async with asyncio.timeout(PATIENCE_S):
        while await client.metric(name, **labels) != value:
            await asyncio.sleep(0.01)


async def test_sigterm_fails_readiness_and_finishes_running_and_queued_work(rig):
    engines = [await rig.engine(lambda call: call.tokens(), kv_tokens=100) for _ in range(2)]
    server, client = await serve(rig, *(f"--backend={each.url}" for each in engines))
    answers = [client.post(sized(80, tag=number, stream=True)) for number in range(20)]
    await reaches(client, "num_requests_waiting", 18)
    server.process.send_signal(signal.SIGTERM)
    await reaches(client, "ready", 0)
    assert [(await client.get(path)).status for path in ("/health", "/ready")] == [200, 503]
    refused = await client.post(chat())
    assert (refused.status, refused.code) == (503, "shutting_down")
    for engine in engines:
        engine.release()
    assert all(each.body.endswith(b"[DONE]\n\n") for each in await asyncio.gather(*answers))
    await until(lambda: server.process.poll() is not None)
    assert server.process.returncode == 0 and "Traceback" not in server.log()


async def test_sighup_reloads_with_nothing_dropped_and_a_second_sigterm_stops_now(rig, tmp_path):
    old, new = await rig.engine(), await rig.engine(Call.finish)
    file, keys = tmp_path / "gateway.yaml", tmp_path / "keys"
    file.write_text(f"backends: [{old.url}]\nkv_budget: 100")
    server, client = await serve(rig, "--config", file)
    running = client.post(sized(80))
    await old.next_call()
    queued = client.post(sized(80, tag="b"))
    await reaches(client, "num_requests_waiting", 1)

    file.write_text(f"backends: [{new.url}]\nkv_budgte: 200")
    server.process.send_signal(signal.SIGHUP)
    await reaches(client, "config_reloads_total", 1, result="failure")
    assert "line 2: kv_budgte: unknown key; did you mean kv_budget?" in server.log()
    assert await client.metric("kv_budget_tokens") == 100

    keys.write_text("fresh")
    file.write_text(f"backends: [{new.url}]\nkv_budget: 200\napi_keys_file: keys")
    server.process.send_signal(signal.SIGHUP)
    assert (await queued).body == new.calls[0].sent
    old.release()
    assert (await running).body == old.calls[0].sent
    await reaches(client, "kv_budget_tokens", 200)
    assert (await client.post(chat())).status == 401

    new.script = None
    endless = client.post(chat(), headers={"x-api-key": "fresh"})
    await until(lambda: new.open)
    server.process.send_signal(signal.SIGTERM)
    await reaches(client, "ready", 0)
    server.process.send_signal(signal.SIGTERM)
    assert (await endless).code == "shutting_down"
    await until(lambda: server.process.poll() is not None)
    assert server.process.returncode == 0 and "Traceback" not in server.log()


async def test_past_the_grace_every_request_is_ended_and_logged(rig, tmp_path):
    log = tmp_path / "log"
    engine, gateway = await rig.pair(
        lambda call: call.tokens(), kv_tokens=100, request_log=str(log), timeouts={"drain_s": 0.05}
    )
    stream = await gateway.open(sized(80, stream=True))
    queued = await gateway.enqueue(sized(80, tag="b"))
    await rig.raw(gateway, b"{", content_length=100)
    await until(lambda: len(gateway.service.exchanges) == 3)
    await gateway.service.drain()
    await gateway.service.close()
    assert b"shutting_down" in await stream.read()
    assert ((await queued).status, len(engine.calls)) == (503, 1)
    assert log.read_text().count('"outcome":"shutting_down"') == 3


async def test_a_request_that_is_being_counted_at_the_stop_is_never_sent(rig):
    engine, gateway = await rig.pair(Call.finish)
    engine.pages["/tokenize"] = lambda call: None
    answer = gateway.post(chat())
    counting = await until(lambda: [each for each in engine.page_calls if each.body])
    closing = asyncio.create_task(gateway.service.close())
    await until(lambda: gateway.service.draining)
    counting[0].reply(200, {"count": 2})
    await asyncio.gather(answer, closing, return_exceptions=True)
    assert (await gateway.outcomes(1), engine.calls) == (["shutting_down"], [])


async def test_a_reload_that_raises_the_budget_admits_those_who_wait(rig):
    engine, gateway = await rig.pair(kv_budget=100)
    answers = [gateway.post(sized(80))]
    await engine.next_call()
    answers.append(await gateway.enqueue(sized(80, tag="b")))
    await gateway.service.reload(config(engine, kv_budget=1000))
    await engine.next_call()
    engine.release()
    await asyncio.gather(*answers)


async def test_a_reload_may_take_away_an_engines_only_budget(rig):
    engine, gateway = await rig.pair(Call.finish, kind="generic", kv_budget=100)
    await gateway.service.reload(config(engine))
    assert gateway.view_of(engine).state.capacity.size_unknown
    assert (await gateway.post(chat())).status == 200


async def test_a_reload_leaves_and_names_the_keys_that_need_a_restart(rig, caplog):
    engine, gateway = await rig.pair()
    changed = config(engine, policy="fcfs", predictor={"ignore_max_tokens": True})
    await gateway.service.reload(changed)
    assert "a change to policy, predictor takes effect at the next start" in caplog.text
    assert not gateway.service.config.settings.predictor.ignore_max_tokens


async def test_a_reload_opens_a_rotated_request_log(rig, tmp_path):
    log = tmp_path / "log"
    engine, gateway = await rig.pair(Call.finish, request_log=str(log))
    await gateway.post(chat())
    rotated = log.rename(tmp_path / "log.1")
    await gateway.service.reload(config(engine, request_log=str(log)))
    await gateway.post(chat())
    await until(log.read_text)
    assert [each.read_text().count("\n") for each in (rotated, log)] == [1, 1]


async def test_a_port_in_use_names_the_flag(rig):
    engine, gateway = await rig.pair()
    with pytest.raises(UserError, match=r"cannot listen on .*--port"):
        await rig.gateway(engine, port=gateway.port)
