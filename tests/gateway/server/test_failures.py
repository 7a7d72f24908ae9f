"""Engines that are slow, busy, broken or dead, and who gets the blame."""

import asyncio

import pytest

from tests.support import dialects
from tests.support.engine import Call
from tests.support.gateway import chat, sized
from tests.support.waiting import until


def refuses(status):
    return lambda call: call.reply(status, {"error": {"message": "No."}})


async def test_idle_sockets_that_the_engine_closes_cause_no_error_or_duplicate(rig):
    def closes_as_a_request_arrives(call):
        if call.transport in used:
            call.transport.close()
        else:
            used.add(call.transport)
            worked.append(call.id)
            call.finish()

    used, worked = set(), []
    engine, gateway = await rig.pair(closes_as_a_request_arrives, limits={"max_attempts": 1})
    for number in range(12):
        assert (await gateway.post(chat(), headers={"x-request-id": str(number)})).status == 200
        for transport in list(engine.transports) if number % 3 == 0 else ():
            transport.close()
    assert worked == [str(number) for number in range(12)]
    assert len(engine.calls) > 12


async def test_a_slow_answer_and_a_long_steady_stream_outlive_the_silence_limit(rig):
    async def slow(call):
        for _ in range(30):
            await asyncio.sleep(0.05)
            if call.streamed:
                call.tokens()
        call.finish()

    _, gateway = await rig.pair(slow, timeouts={"silence_s": 0.75})
    await asyncio.gather(gateway.post(chat()), gateway.post(chat(stream=True)))
    assert await gateway.outcomes(2) == ["completed"] * 2


async def test_a_stream_that_falls_silent_is_ended(rig):
    engine, gateway = await rig.pair(lambda call: call.tokens(), timeouts={"silence_s": 0.2})
    assert (await gateway.post(chat(stream=True))).code == "engine_timeout"
    engine.script = None
    assert (await gateway.post(chat(stream=True))).status == 504
    await until(lambda: not engine.open)


async def test_an_engine_that_says_nothing_does_not_stall_the_other(rig):
    mute, sound = await rig.engine(), await rig.engine()
    gateway = await rig.gateway([mute, sound], timeouts={"probe_s": 0.25, "silence_s": 2})
    await until(lambda: gateway.view_of(mute).serving and gateway.view_of(sound).serving)
    answers = [gateway.post(sized(10, 10_000 // 8, tag=number)) for number in range(4)]
    await until(lambda: len(mute.open) + len(sound.open) == 4)
    assert mute.open
    mute.pages = dict.fromkeys(mute.pages, lambda call: None)
    sound.release()
    assert {answer.status for answer in await asyncio.gather(*answers)} == {200}
    assert not gateway.view_of(mute).serving
    await until(lambda: not mute.open)


async def test_clients_mistakes_do_not_count_against_an_engine(rig):
    engines = [await rig.engine(refuses(400)) for _ in range(2)]
    gateway = await rig.gateway(engines)
    for _ in range(50):
        assert (await gateway.post(chat())).status == 400
        assert all(gateway.view_of(each).state.open for each in engines)
    for engine in engines:
        engine.release()
    assert (await gateway.post(chat())).status == 200
    assert sum(len(each.calls) for each in engines) == 51


@pytest.mark.parametrize(
    ("script", "outcome"),
    [
        (refuses(501), "client_error"),
        ({"error": "Input validation error: too long", "error_type": "validation"}, "client_error"),
        ({"error": {"message": "Too long.", "code": 400}}, "client_error"),
        ({"error": {"message": "Out of memory.", "code": 500}}, "engine_error"),
        (refuses(424), "engine_error"),
    ],
)
async def test_an_error_is_blamed_on_whoever_caused_it(rig, script, outcome):
    def as_event(call):
        call.write(dialects.event(script))
        call.end()

    engine, gateway = await rig.pair(script if callable(script) else as_event)
    await gateway.post(chat(stream=True))
    assert await gateway.outcomes(1) == [outcome]
    failed = int(outcome == "engine_error")
    assert gateway.view_of(engine).attempts == {"answered": 1 - failed, "busy": 0, "failed": failed}


@pytest.mark.parametrize("status", [429, 503])
async def test_a_busy_engine_stays_up_and_is_used_as_soon_as_it_recovers(rig, status):
    engine, gateway = await rig.pair(refuses(status))
    assert (await gateway.post(chat())).status == status
    assert len(engine.calls) == 3
    assert (await gateway.get("/ready")).status == 200
    engine.release()
    assert (await gateway.post(chat())).status == 200
    assert await gateway.outcomes(2) == ["engine_busy", "completed"]


async def test_a_passed_request_does_not_hammer_a_busy_engine(rig):
    engine, gateway = await rig.pair(refuses(429))
    assert (await gateway.post({"input": "a"}, "/v1/embeddings")).status == 429
    assert len(engine.calls) == 1


FAILURES = {
    "reset": Call.reset,
    "500": refuses(500),
    "503": refuses(503),
    "not http": lambda call: call.raw(b"SSH-2.0\r\n"),
    "endless headers": lambda call: call.raw(b"HTTP/1.1 200 OK\r\nx: " + b"x" * (1 << 20)),
    "headers only": lambda call: (call.head(), call.transport.close()),
    "no event": lambda call: (call.head(), call.end()),
}


@pytest.mark.parametrize("failure", FAILURES)
async def test_an_unseen_request_is_retried_on_another_engine(rig, failure):
    bad, good = await rig.engine(FAILURES[failure]), await rig.engine(Call.finish)
    gateway = await rig.gateway([bad, good])
    answer = await gateway.post(chat(stream=True))
    assert (len(bad.calls), answer.body) == (1, good.calls[0].sent)
    assert await gateway.metric("retries_total") == 1


async def test_retries_are_bounded(rig):
    _, gateway = await rig.pair(Call.reset, limits={"max_attempts": 2})
    answer = await gateway.post(chat())
    assert (answer.status, answer.code, gateway.records[0].attempts) == (502, "engine_error", 2)


async def test_a_retried_request_keeps_its_place(rig):
    engine, gateway = await rig.pair(kv_tokens=100, policy="fcfs")
    answers = [gateway.post(sized(80), headers={"x-request-id": "a"})]
    first = await engine.next_call()
    for tag in "bc":
        answers.append(await gateway.enqueue(sized(80, tag=tag), headers={"x-request-id": tag}))
    first.reset()
    engine.release()
    await asyncio.gather(*answers)
    assert [call.id for call in engine.calls] == ["a", "a", "b", "c"]


async def test_an_engine_that_breaks_every_stream_is_paused(rig):
    def breaks(call):
        call.tokens()
        call.end()

    bad, good = await rig.engine(breaks), await rig.engine(Call.finish)
    gateway = await rig.gateway([bad, good])
    for _ in range(3):
        assert (await gateway.post(chat(stream=True))).code == "stream_broken"
    assert gateway.view_of(bad).health.paused_until_s > 0


async def test_requests_that_crash_any_engine_never_pause_them_all(rig):
    engines = [await rig.engine(refuses(500)) for _ in range(2)]
    gateway = await rig.gateway(engines)
    for _ in range(6):
        assert (await gateway.post(chat())).status == 500
        assert any(gateway.view_of(each).state.open for each in engines)


async def test_an_engine_that_is_down_at_the_start_is_used_once_it_is_up(rig):
    engine = await rig.engine(Call.finish, up=False)
    gateway = await rig.gateway(engine)
    assert [(await gateway.get(path)).status for path in ("/health", "/ready")] == [200, 503]
    early = gateway.post(chat())
    await until(lambda: gateway.service.queues)
    await engine.start()
    assert (await early).status == 200
    assert (await gateway.get("/ready")).status == 200


@pytest.mark.parametrize("ever_up", [False, True])
async def test_a_long_outage_is_answered(rig, ever_up):
    engine = await rig.engine(up=ever_up)
    gateway = await rig.gateway(engine, timeouts={"outage_s": 0.1})
    engine.kill()
    answer = await gateway.post(chat())
    assert (answer.status, answer.code, answer.headers["retry-after"]) == (503, "no_engine", "1")


async def test_an_outage_of_the_only_engine_that_has_a_route_is_answered(rig):
    vllm, tgi = await rig.engine(), await rig.engine(Call.finish, kind="tgi")
    gateway = await rig.gateway([vllm, tgi], kv_budget=9000, timeouts={"outage_s": 0.1})
    vllm.kill()
    assert (await gateway.post({"input": "Hi"}, "/v1/responses")).code == "no_engine"
    assert (await gateway.post(chat())).status == 200


async def test_a_killed_engine_loses_only_the_streams_it_had_begun_and_is_used_again(rig):
    doomed, other = [await rig.engine(kv_tokens=410) for _ in range(2)]
    gateway = await rig.gateway([doomed, other])

    def burst():
        bodies = {str(each): sized(90, tag=each, stream=True) for each in range(40)}
        return {k: gateway.post(body, headers={"x-request-id": k}) for k, body in bodies.items()}

    answers = burst()
    await until(lambda: (len(doomed.open), len(other.open), gateway.waiting) == (4, 4, 32))
    begun = doomed.open[:2]
    for call in begun:
        call.tokens()
    await until(lambda: sum(job.progress.seen for job in gateway.view_of(doomed).state.jobs) == 2)
    doomed.kill()
    other.release()
    lost = {key for key, each in answers.items() if not (await each).body.endswith(b"[DONE]\n\n")}
    assert lost == {call.id for call in begun}

    await doomed.start()
    await until(lambda: gateway.view_of(doomed).state.open)
    other.script = None
    answers = burst()
    await until(lambda: doomed.open)
    doomed.release()
    other.release()
    assert all(
        each.body.endswith(b"[DONE]\n\n") for each in await asyncio.gather(*answers.values())
    )


async def test_a_model_that_one_engine_has_just_unloaded_is_sought_on_another(rig):
    def unloads(call):
        first.models = ("m",)
        call.reply(404, {"error": {"message": "No such model."}})

    first = await rig.engine(unloads, models=("m", "adapter"))
    second = await rig.engine(Call.finish, models=("m", "adapter"))
    gateway = await rig.gateway([first, second])
    assert (await gateway.post(chat(model="adapter"))).status == 200
    assert (len(first.calls), gateway.view_of(first).attempts["failed"]) == (1, 0)
