"""What the gateway holds is bounded, and no client keeps a budget for ever."""

import asyncio
import gzip
import json

import pytest

from tests.support.engine import Call
from tests.support.gateway import chat, sized
from tests.support.waiting import until


async def occupied(rig, **settings):
    engine, gateway = await rig.pair(kv_tokens=100, **settings)
    running = gateway.post(sized(80))
    await engine.next_call()
    return engine, gateway, running


@pytest.mark.parametrize(
    ("limits", "code"),
    [
        ({"max_backlog_requests": 2}, "backlog_full"),
        ({"max_backlog_bytes": 600}, "backlog_bytes_full"),
    ],
)
async def test_a_full_backlog_refuses_its_own_class_only(rig, limits, code):
    engine, gateway, running = await occupied(rig, limits=limits)
    waiting = [await gateway.enqueue(sized(80, tag=tag)) for tag in "bc"]
    refused = await gateway.post(sized(80))
    assert (refused.status, refused.code, refused.headers["retry-after"]) == (429, code, "1")
    assert await gateway.metric("requests_total", outcome=code) == 1
    high = {"x-sortedf-priority": "high"}
    waiting.append(await gateway.enqueue(sized(80, tag="d"), headers=high))
    engine.release()
    assert {answer.status for answer in await asyncio.gather(running, *waiting)} == {200}


async def test_a_wait_expires(rig):
    engine, gateway, running = await occupied(rig, limits={"max_wait_s": 0.05})
    late = await gateway.post(sized(80, tag="b"))
    assert (late.status, late.code, late.headers["retry-after"]) == (503, "wait_expired", "1")
    engine.release()
    await running
    assert len(engine.calls) == 1


async def test_a_10_mb_image_passes_uncounted_and_one_byte_over_the_limit_does_not(rig):
    image = {"type": "image_url", "image_url": {"url": "data:image/png;base64," + "A" * 10**7}}
    body = json.dumps(chat([{"type": "text", "text": "What is this?"}, image])).encode()
    engine, gateway = await rig.pair(Call.finish, limits={"max_body_bytes": len(body)})
    answer = await gateway.post(body)
    assert engine.calls[0].body == body
    assert answer.headers["x-sortedf-prompt-tokens"] == str(3 + 768)
    refused = await gateway.post(body + b" ")
    assert (refused.status, refused.code) == (413, "too_large")


async def test_the_limit_holds_for_chunked_and_compressed_bodies(rig):
    async def chunks():
        for _ in range(3):
            yield b" " * 400

    engine, gateway = await rig.pair(Call.finish, limits={"max_body_bytes": 1000})
    async with gateway.session.post("/v1/completions", data=chunks()) as response:
        assert response.status == 413
    packed = {"content-encoding": "gzip"}
    assert (await gateway.post(gzip.compress(b" " * 500_000), headers=packed)).status == 413
    body = json.dumps(chat()).encode()
    assert (await gateway.post(gzip.compress(body), headers=packed)).status == 200
    assert engine.calls[0].body == body and "content-encoding" not in engine.calls[0].headers
    reader, _ = await rig.raw(gateway, b"not gzip", content_encoding="gzip")
    assert b" 400 " in await reader.readline()


async def test_a_stalled_upload_gets_a_408_and_holds_no_budget(rig):
    engine, gateway = await rig.pair(timeouts={"client_s": 0.1})
    reader, _ = await rig.raw(gateway, b'{"model": ', content_length=1000)
    assert b" 408 " in await reader.readline()
    assert await gateway.outcomes(1) == ["slow_client"]
    assert not engine.calls


async def test_an_upload_that_is_abandoned_is_cancelled(rig):
    _, gateway = await rig.pair()
    _, writer = await rig.raw(gateway, b'{"model": ', content_length=1000)
    await until(lambda: gateway.service.exchanges)
    writer.close()
    assert await gateway.outcomes(1) == ["cancelled"]


async def flood(call, until_true):
    """Write only as fast as the gateway reads."""
    piece = b'data: {"choices": [{"text": "%b"}]}\n\n' % (b"x" * 100_000)
    while not until_true():
        assert len(call.sent) < 100 << 20, "the gateway reads without bound"
        if not call.transport.get_write_buffer_size():
            call.write(piece)
        await asyncio.sleep(0)


async def test_a_reader_that_stops_holds_bounded_memory_and_loses_its_budget(rig):
    engine, gateway = await rig.pair(timeouts={"client_s": 0.3})
    await rig.raw(gateway, chat(stream=True))
    call = await engine.next_call()
    await flood(call, lambda: call.hung_up)
    assert await gateway.outcomes(1) == ["slow_client"]
    assert gateway.view_of(engine).attempts["failed"] == 0


async def test_a_reader_that_pauses_gets_every_byte(rig):
    engine, gateway = await rig.pair(lambda call: call.tokens())
    response = await gateway.open(chat(stream=True))
    call, (exchange,) = engine.calls[0], gateway.service.exchanges
    await flood(
        call, lambda: exchange.incoming.request.transport.get_write_buffer_size() > 256 << 10
    )
    call.finish()
    assert await response.read() == call.sent


async def test_an_unread_whole_answer_holds_no_budget(rig):
    body = b'{"choices": [{"text": "%b"}]}' % (b"x" * (15 << 20))
    _, gateway = await rig.pair(lambda call: call.reply(200, body), timeouts={"client_s": 0.2})
    await rig.raw(gateway, chat())
    assert await gateway.outcomes(1) == ["slow_client"]


async def test_an_answer_too_large_to_hold_is_relayed_as_it_comes(rig):
    body = b'{"choices": [{"text": "%b"}]}' % (b"x" * (24 << 20))
    _, gateway = await rig.pair(lambda call: call.reply(200, body))
    assert (await gateway.post(chat())).body == body
    assert await gateway.outcomes(1) == ["completed"]


async def test_distinct_tenants_models_and_paths_add_no_series_or_state(rig):
    async def send(numbers):
        reader, writer = await rig.raw(gateway, chat())
        for number in numbers:
            body = json.dumps(chat(model=f"model-{number}"))
            path = f"/path-{number}" if number % 2 else "/v1/chat/completions"
            head = f"POST {path} HTTP/1.1\r\nhost: a\r\nx-tenant: {number}\r\n"
            writer.write(f"{head}content-length: {len(body)}\r\n\r\n{body}".encode())
            await reader.readuntil(b"HTTP/1.1 404")

    async def series():
        lines = (await gateway.get("/metrics")).body.splitlines()
        return {line.rpartition(b" ")[0] for line in lines}

    _, gateway = await rig.pair(Call.finish)
    before = await series()
    await asyncio.gather(*(send(range(first, 10_000, 5)) for first in range(5)))
    assert await series() == before
    assert list(gateway.service.dispatcher.scheduler.pools) == ["m"]


async def test_a_crowd_that_hangs_up_at_once_is_ended_a_few_at_a_time(rig, monkeypatch):
    monkeypatch.setattr("gateway.server.stages._GROUP_SIZE", 4)
    _, gateway = await rig.pair()
    writers = [(await rig.raw(gateway, sized(6000, tag=number)))[1] for number in range(40)]
    await until(lambda: gateway.waiting == 39)
    for writer in writers:
        writer.transport.abort()
    while (before := len(gateway.records)) < 40:
        await asyncio.sleep(0)
        assert len(gateway.records) - before <= 8


async def test_no_engine_is_emptied_for_a_forced_length_beyond_its_context(rig):
    engine = await rig.engine()
    gateway = await rig.gateway({"url": engine.url, "context_tokens": 20_000})
    gateway.post(sized(100, tag="a"))
    await engine.next_call()
    gateway.post(sized(100, 1_000_000, tag="b"))
    assert (await engine.next_call()).json["max_tokens"] == 1_000_000
