"""Keys and priority classes, and that no key or prompt is ever logged."""

import asyncio
import json
import logging

import pytest

from gateway.traces import read_trace
from tests.support.engine import Call
from tests.support.gateway import chat, running_gateway, sized
from tests.support.waiting import until

KEYS = {"SORTEDF_API_KEYS": "boss high,plain,batch low"}


def bearer(key, **headers):
    return {"authorization": f"Bearer {key}", **headers}


async def test_only_a_listed_key_gets_in_and_it_goes_no_further(rig):
    engine, gateway = await rig.pair(Call.finish, environ=KEYS)
    for headers in ({}, bearer("plai"), bearer(""), bearer("plaïn"), {"authorization": "plain"}):
        refused = await gateway.post(chat(), headers=headers)
        assert (refused.status, refused.code) == (401, "invalid_api_key")
    assert (await gateway.post({}, "/v1/embeddings")).status == 401
    pages = ("/v1/models", "/status", "/health", "/ready", "/metrics")
    assert [(await gateway.get(page)).status for page in pages] == [401, 401, 200, 200, 200]
    for headers in (bearer("plain"), {"x-api-key": "plain"}):
        assert (await gateway.post(chat(), headers=headers)).status == 200
    assert len(engine.calls) == 2
    assert not any("plain" in str(call.headers) for call in engine.calls + engine.page_calls)


async def test_without_keys_the_clients_own_goes_to_the_engine(rig):
    gateway = await rig.gateway(await rig.engine(Call.finish, key="engines"))
    for key, status in (("engines", 200), ("wrong", 401)):
        assert (await gateway.post(chat(), headers=bearer(key))).status == status
        assert (await gateway.get("/v1/models", bearer(key))).status == status
    assert (await gateway.get("/v1/models", bearer("engines"))).json["data"][0]["id"] == "m"


@pytest.mark.parametrize(
    ("key", "asked", "granted"),
    [
        ("boss", "high", "high"),
        ("boss", None, "default"),
        ("plain", "high", "default"),
        ("plain", "low", "low"),
        ("batch", None, "low"),
    ],
)
async def test_the_key_caps_the_class(rig, key, asked, granted):
    _, gateway = await rig.pair(Call.finish, environ=KEYS)
    await gateway.post(
        chat(), headers=bearer(key) | ({"x-sortedf-priority": asked} if asked else {})
    )
    assert gateway.records[0].priority == granted


async def test_a_higher_class_goes_first_whatever_its_size(rig):
    engine, gateway = await rig.pair(kv_tokens=100)
    answers = [gateway.post(sized(80))]
    await engine.next_call()
    for name, size in (("low", 55), ("default", 70), ("high", 85)):
        headers = {"x-sortedf-priority": name, "x-request-id": name}
        answers.append(await gateway.enqueue(sized(size, tag=name), headers=headers))
    assert (await gateway.post(chat(), headers={"x-sortedf-priority": "top"})).status == 400
    engine.release()
    await asyncio.gather(*answers)
    assert [call.id for call in engine.calls[1:]] == ["high", "default", "low"]


async def test_the_request_log_is_a_trace_and_no_log_holds_a_prompt_or_key(rig, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    log, state = tmp_path / "requests.jsonl", tmp_path / "state"
    engine = await rig.engine(lambda call: call.finish(7), key="SECRET-engine")
    environ = {"SORTEDF_API_KEYS": "SECRET-client", "ENGINE": "SECRET-engine"}
    backend, key = {"url": engine.url, "api_key_env": "ENGINE"}, bearer("SECRET-client")
    settings = {"request_log": str(log), "predictor": {"state_file": state}}
    async with running_gateway(backend, environ, **settings) as gateway:
        for stream in (False, True):
            body = chat("a SECRET prompt", stream=stream)
            await gateway.post(body, "/v1/chat/completions?key=SECRET", key)
        await gateway.post(chat(model="SECRET"), headers=key)
        await gateway.post(b'{"SECRET', headers=key)
        await gateway.post(chat(), headers=bearer("SECRET-wrong"))
        reader, _ = await rig.raw(gateway, b"", **{"authorization\0": "Bearer SECRET-client"})
        assert b" 400 " in await reader.readline()
        packed = {"content_length": 6, "content_encoding": "gzip", **key}
        reader, writer = await rig.raw(gateway, b"", **packed)
        await until(lambda: gateway.service.exchanges)
        writer.write(b"SECRET")
        assert b" 400 " in await reader.readline()
        pages = [(await gateway.get(page, key)).body.decode() for page in ("/status", "/metrics")]
    assert "SECRET" not in "".join([log.read_text(), caplog.text, *pages])
    lines = [json.loads(line) for line in log.read_text().splitlines()]
    assert [line["status"] for line in lines] == [200, 200, 404, 400, 401, 400]
    assert lines[1]["ttft_s"] <= lines[1]["latency_s"] and lines[1]["engine"] == engine.url
    sizes = [(each.prompt_tokens, each.output_tokens) for each in read_trace(log).requests]
    assert sizes == [(3, 7), (3, 7)]


async def test_a_full_disk_costs_log_lines_and_no_request(rig):
    _, gateway = await rig.pair(Call.finish, request_log="/dev/full")
    while not await gateway.metric("request_log_dropped_total"):
        assert (await gateway.post(chat())).status == 200
