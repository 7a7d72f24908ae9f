"""A stream that waits is sent signs of life which its client ignores, and errors still raise."""

import asyncio
import shutil

import anthropic
import openai
import pytest

from loadgen import processes
from tests.support.dialects import WORD
from tests.support.engine import Call
from tests.support.gateway import chat, sized
from tests.support.waiting import until

EVERY_S = 0.02
PING = b": keep-alive\n\n"
ASK = {"model": "m", "messages": [{"role": "user", "content": "Hi"}], "max_tokens": 50}
NGINX = """daemon off; pid {folder}/pid; error_log {folder}/log; events {{}}
http {{ access_log off; client_body_temp_path {folder}; proxy_temp_path {folder};
  fastcgi_temp_path {folder}; uwsgi_temp_path {folder}; scgi_temp_path {folder};
  server {{ listen 127.0.0.1:{port}; proxy_http_version 1.1; proxy_read_timeout {timeout_s}s;
    location /with/ {{ proxy_pass {kept}/; }} location /without/ {{ proxy_pass {plain}/; }} }} }}
"""


async def chat_text(url):
    async with openai.AsyncOpenAI(base_url=f"{url}/v1", api_key="any", max_retries=0) as client:
        stream = await client.chat.completions.create(**ASK, stream=True)
        return "".join([each.choices[0].delta.content async for each in stream])


async def responses_text(url):
    async with openai.AsyncOpenAI(base_url=f"{url}/v1", api_key="any", max_retries=0) as client:
        stream = await client.responses.create(model="m", input="Hi", stream=True)
        first, *events = [each async for each in stream]
        assert first.type == "response.created"  # The SDK's helper takes nothing before it.
        return "".join(each.delta for each in events[:-1])


async def messages_text(url):
    async with anthropic.AsyncAnthropic(base_url=url, api_key="any", max_retries=0) as client:
        stream = await client.messages.create(**ASK, stream=True)
        deltas = [each async for each in stream if each.type == "content_block_delta"]
        return "".join(each.delta.text for each in deltas)


CLIENTS = [chat_text, responses_text, messages_text]


async def full_engine(rig, **settings):
    """An engine with no room until the returned call finishes."""
    engine, gateway = await rig.pair(kv_tokens=100, keep_alive=EVERY_S, **settings)
    gateway.post(sized(90, 9))
    return engine, gateway, await engine.next_call()


async def kept_alive(gateway):
    await until(lambda: any(each.forwarder.status for each in gateway.service.exchanges))


@pytest.mark.parametrize("read", CLIENTS)
async def test_a_stream_kept_alive_is_retried_and_reads_as_any_other(rig, read):
    engine, gateway, blocker = await full_engine(rig)
    text = asyncio.create_task(read(gateway.url))
    await kept_alive(gateway)
    blocker.finish()
    (await engine.next_call()).reply(503, {"error": "Busy."})
    second = await engine.next_call()
    second.tokens(0)
    second.end()
    engine.release()
    assert await text == WORD * 3


@pytest.mark.parametrize("read", CLIENTS)
async def test_an_engines_refusal_raises_in_a_client_that_was_kept_alive(rig, read):
    engine, gateway, blocker = await full_engine(rig)
    text = asyncio.create_task(read(gateway.url))
    await kept_alive(gateway)
    engine.script = lambda call: call.reply(400, {"error": {"message": "Too\n\nlong."}})
    blocker.finish()
    with pytest.raises((openai.APIError, anthropic.APIError), match=r"Too.*\n*long"):
        await text
    assert await gateway.outcomes(2) == ["completed", "client_error"]


@pytest.mark.parametrize("read", CLIENTS)
async def test_the_gateways_refusal_raises_in_a_client_that_was_kept_alive(rig, read):
    _, gateway, _ = await full_engine(rig, limits={"max_wait_s": 10 * EVERY_S})
    with pytest.raises((openai.APIError, anthropic.APIError), match="waited too long"):
        await read(gateway.url)
    assert (gateway.records[0].status, gateway.records[0].outcome) == (200, "wait_expired")


@pytest.mark.parametrize(
    ("status", "body", "code"),
    [
        (200, b"{}", "engine_error"),
        (502, b"<html>\xff", "engine_error"),
        (404, b"", "client_error"),
        (400, {"error": {"code": "context_length_exceeded"}}, "context_length_exceeded"),
    ],
)
async def test_an_answer_that_is_no_stream_becomes_an_error_event(rig, status, body, code):
    engine, gateway = await rig.pair(keep_alive=EVERY_S)
    answer = gateway.post(chat(stream=True))
    await kept_alive(gateway)
    await engine.next_call()
    engine.release(lambda call: call.reply(status, body))
    assert ((await answer).status, (await answer).code) == (200, code)


async def test_silence_in_the_middle_is_filled_but_no_event_is_split(rig):
    engine, gateway = await rig.pair(lambda call: call.tokens(), keep_alive=EVERY_S)
    response = await gateway.open(chat(stream=True), "/v1/messages")
    await response.content.readuntil(WORD.encode())
    await response.content.readuntil(b'event: ping\ndata: {"type": "ping"}\n\n')
    engine.calls[0].write(b"event: content_block_stop\n")
    await response.content.readuntil(b"event: content_block_stop\n")
    assert await response.content.readexactly(4) == b":\n:\n"
    response.close()


async def test_a_wait_for_the_first_engine_is_kept_alive(rig):
    engine = await rig.engine(Call.finish, up=False)
    gateway = await rig.gateway(engine, keep_alive=EVERY_S)
    response = await gateway.open(chat(stream=True))
    assert response.headers["x-accel-buffering"] == "no"
    assert await response.content.readexactly(2 * len(PING)) == 2 * PING
    await engine.start()
    assert (await response.read()).replace(PING, b"") == engine.calls[0].sent


@pytest.mark.skipif(not shutil.which("nginx"), reason="nginx is not installed")
async def test_behind_nginx_a_queued_stream_outlasts_the_read_timeout(rig, tmp_path):
    engine, kept, _ = await full_engine(rig)
    _, plain = await rig.pair()  # Its engine never answers.
    port, config = processes.free_port(), tmp_path / "nginx.conf"
    config.write_text(
        NGINX.format(folder=tmp_path, port=port, timeout_s=1, kept=kept.url, plain=plain.url)
    )
    with processes.server(["nginx", "-c", config], None, port=port) as nginx:
        texts = [asyncio.create_task(read(f"{nginx.url}/with")) for read in CLIENTS]
        await until(lambda: kept.waiting == len(CLIENTS))
        with pytest.raises(openai.APIError, match="504"):  # It began later, and has timed out.
            await chat_text(f"{nginx.url}/without")
        engine.release()
        assert await asyncio.gather(*texts) == [WORD * 3] * len(CLIENTS)


async def test_a_request_that_is_no_stream_keeps_its_status(rig):
    _, gateway, _ = await full_engine(rig, limits={"max_wait_s": 10 * EVERY_S})
    assert (await gateway.post(sized(50))).status == 503


async def test_a_quick_refusal_keeps_its_status(rig):
    _, gateway = await rig.pair(lambda call: call.reply(400, b"no"), keep_alive=60)
    assert (await gateway.post(chat(stream=True))).status == 400


async def test_a_client_that_leaves_while_kept_alive_frees_its_place(rig):
    _, gateway, _ = await full_engine(rig)
    (await gateway.open(sized(50, stream=True))).close()
    assert (await gateway.outcomes(1), gateway.waiting) == (["cancelled"], 0)
