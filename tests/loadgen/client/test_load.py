import asyncio
from contextlib import asynccontextmanager

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as Server

from gateway.errors import UserError
from loadgen.client import LoadOptions, run_load
from loadgen.client.progress import Tally, warnings
from loadgen.client.sampling import read_sample, take_sample
from loadgen.request import Request
from loadgen.results import Record, Result, Sample
from tests.loadgen.engine.serving import engine
from tests.support.waiting import until

CLIENTS = pytest.mark.parametrize("client", ["aiohttp", "openai"])
ONE = [Request(0.0, 3, 2)]
TOKEN = b'data: {"choices": [{"delta": {"content": "a"}}]}\n\n'
FINISH = b'data: {"choices": [{"delta": {}, "finish_reason": "stop"}]}\n\n'


@asynccontextmanager
async def scripted(*pieces, status=200, headers=None, cut=False, seen=None):
    async def answer(request):
        if seen is not None:
            seen.append(request.headers)
        response = web.StreamResponse(status=status, headers=headers)
        response.content_type = "text/event-stream"
        await response.prepare(request)
        for piece in pieces:
            await response.write(piece)
            await asyncio.sleep(0)
        if cut:
            request.transport.close()
        return response

    async def models(request):
        known = request.headers.get("Authorization") in (None, "Bearer secret")
        return web.json_response({"data": [{"id": "m"}]}, status=200 if known else 401)

    app = web.Application()
    app.router.add_post("/v1/chat/completions", answer)
    app.router.add_get("/v1/models", models)
    async with Server(app) as server:
        yield str(server.make_url("/v1"))


@CLIENTS
@pytest.mark.filterwarnings("ignore:deprecated")  # The `openai` client's word on completions.
@pytest.mark.parametrize("stream", [True, False])
@pytest.mark.parametrize(
    "shape",
    [{"hide_lengths": True}, {"api": "completions"}, {"api": "completions", "token_ids": 1}],
)
async def test_the_engine_sees_the_planned_lengths(client, stream, shape):
    options = LoadOptions(client=client, stream=stream, **shape)
    async with engine() as server:
        result = await run_load([Request(0.02, 70, 1), Request(0.0, 5, 30)], server.url, options)
    seen = [(each.usage_prompt_tokens, each.usage_output_tokens) for each in result.records]
    assert seen == [(5, 30), (70, 1)]
    for record in result.records:
        assert record.error is None
        assert (record.first_token_s is not None) == stream
        assert record.arrival_s <= record.sent_s <= record.finished_s
    assert (result.engine, result.lengths_visible) == ("simulated", "hide_lengths" not in shape)


@CLIENTS
async def test_300_requests_are_open_at_once(client):
    async with engine(paused=True) as server:
        running = asyncio.create_task(run_load(ONE * 300, server.url, LoadOptions(client=client)))
        await until(lambda: server.runner.held_tokens >= 900)
        server.resume()
        assert [each.error for each in (await running).records] == [None] * 300


async def test_several_urls_take_turns():
    async with engine() as first, engine() as second:
        await run_load(ONE * 5, [first.url, second.url])
    assert (first.runner.generated_tokens, second.runner.generated_tokens) == (6, 4)


@CLIENTS
@pytest.mark.parametrize(
    ("pieces", "shape", "error"),
    [
        ([b": ping\r\n\r\n", *(bytes([each]) for each in TOKEN + FINISH)], {}, None),
        ([TOKEN, b"data: [DONE]\n\n"], {}, "ended without a finish reason"),
        ([TOKEN], {"cut": True}, "connection error"),
        ([FINISH, b'data: {"error": {"message": "x"}}\n\n'], {}, "error event"),
        ([FINISH.replace(b"stop", b"abort")], {}, "aborted by the engine"),
        ([b"data: {\n\n"], {}, "malformed answer"),
        ([b"data: [1]\n\n"], {}, "malformed answer"),
        ([b"busy"], {"status": 429}, "HTTP 429"),
    ],
)
async def test_only_a_whole_answer_completes(client, pieces, shape, error):
    async with scripted(*pieces, **shape, headers={"x-sortedf-queue-ms": "250"}) as url:
        result = await run_load(ONE, url, LoadOptions(client=client))
    assert (result.records[0].error, result.records[0].queue_s) == (error, 0.25)
    assert result.engine == "unknown"


async def test_a_role_is_not_a_first_token():
    async with scripted(TOKEN.replace(b'"a"', b'""')) as url:
        assert (await run_load(ONE, url)).records[0].first_token_s is None


async def test_the_key_is_sent_and_never_kept():
    tally = Tally(1)
    async with scripted(b"bad key secret", status=403) as url:
        result = await run_load(ONE, url, LoadOptions(api_key="secret"), tally=tally)
        with pytest.raises(UserError, match="--api-key"):
            await run_load(ONE, url, LoadOptions(api_key="wrong"))
    assert tally.first_details == {"HTTP 403": "bad key ***"}
    assert "secret" not in repr(result)


@CLIENTS
async def test_a_timeout_is_a_failure(client):
    async with engine(paused=True) as server:
        result = await run_load(ONE, server.url, LoadOptions(timeout_s=0.01, client=client))
    assert result.records[0].error == "timeout"


async def test_stopping_keeps_what_was_sent_and_hangs_up():
    stop = asyncio.Event()
    async with engine(paused=True) as server:
        requests = [*ONE, Request(3600.0, 1, 1)]
        running = asyncio.create_task(run_load(requests, server.url, stop=stop))
        await until(lambda: server.runner.held_tokens)
        stop.set()
        result = await running
        await until(lambda: not server.runner.held_tokens)
    assert result.interrupted
    assert [each.error for each in result.records] == ["interrupted"]


async def test_a_run_samples_the_sum_of_its_targets(monkeypatch):
    taken = []

    async def noting(*arguments):
        taken.append(await take_sample(*arguments))
        return taken[-1]

    monkeypatch.setattr("loadgen.client.load.take_sample", noting)
    async with engine(paused=True, kv_tokens=64) as first, engine(kv_tokens=32) as second:
        running = asyncio.create_task(run_load(ONE, [first.url, second.url]))
        await until(lambda: taken)
        first.resume()
        assert (await running).samples[0].kv_budget_tokens == 96


def test_a_gateways_gauges_are_summed():
    page = """sortedf_num_requests_waiting{model_name="a"} 3
sortedf_num_requests_waiting{model_name="b"} 4
sortedf_kv_used_tokens{engine="x"} 10
sortedf_kv_budget_tokens{engine="x"} 100
sortedf_kv_budget_tokens{engine="y"} 200"""
    assert read_sample(page, 1.0) == Sample(1.0, 7, 10, 300)


def test_vllms_gauges_become_tokens():
    page = """vllm:num_requests_waiting{engine="0"} 91.0
vllm:num_requests_waiting_by_reason{engine="0",reason="capacity"} 91.0
vllm:kv_cache_usage_perc{engine="0"} 0.49606299212598426
vllm:cache_config_info{block_size="32",engine="0",num_gpu_blocks="128"} 1.0"""
    assert read_sample(page, 1.0) == Sample(1.0, 91, 63 * 32, 4064)
    assert read_sample("<html>", 1.0) is None


@pytest.mark.parametrize(
    ("fields", "words"),
    [({"sent_s": 0.5}, ["fell behind"]), ({"usage_output_tokens": 9}, ["planned"]), ({}, [])],
)
def test_late_sending_and_wrong_lengths_are_warned_of(fields, words):
    result = Result("", {}, [Record(0.0, 1, 1, finished_s=1.0, **{"sent_s": 0.001} | fields)])
    for warning, word in zip(warnings(result, Tally(1)), words, strict=True):
        assert word in warning


SESSION = [
    Request(0, 128 + 70, 4, (1, 2), 64, session="a", tenant="é\nx"),
    Request(0, 128 + 100, 2, (1, 2), 64, session="a", pause_s=0.01),
]


async def test_a_session_sends_its_history_after_the_answer_and_the_pause():
    async with engine() as server:
        result = await run_load(SESSION, server.url, LoadOptions(hide_lengths=True))
    first, second = result.records
    assert second.sent_s >= second.arrival_s == first.finished_s + 0.01
    assert (second.usage_prompt_tokens, first.cached_tokens, second.cached_tokens) == (228, 0, 192)


@CLIENTS
async def test_headers_name_the_session_and_a_failure_ends_it(client):
    seen = []
    options = LoadOptions(client=client, session_header="x-session-id", deadline_s=1.5)
    async with scripted(status=429, seen=seen) as url:
        result = await run_load(SESSION, url, options)
    assert [each.error for each in result.records] == ["HTTP 429", "an earlier turn failed"]
    names = ("x-session-id", "x-sortedf-tenant", "x-sortedf-deadline-ms")
    assert [[each[name] for name in names] for each in seen] == [
        ["session-0-0", "%C3%A9%0Ax", "1500"]
    ]
