"""The relay changes nothing, and a broken answer never looks whole."""

import asyncio
import gzip
import json

import aiohttp
import pytest

from tests.support import dialects
from tests.support.engine import Call
from tests.support.gateway import CHAT, COMPLETIONS, chat
from tests.support.waiting import until

DONE = b"data: [DONE]\n\n"


def delta(text, **choice):
    return dialects.event({"choices": [{"index": 0, "delta": {"content": text}, **choice}]})


def sends(*pieces):
    """A script that gives the gateway a turn after each piece, so that reads split there."""

    async def script(call):
        for piece in pieces:
            call.write(piece)
            await asyncio.sleep(0.001)
        call.end()

    return script


async def test_text_split_at_every_byte_arrives_unchanged(rig):
    stream = delta("안녕하세요") + delta("你好 👩‍👩‍👧", finish_reason="stop") + DONE
    _, gateway = await rig.pair(sends(*(bytes([byte]) for byte in stream)))
    assert (await gateway.post(chat(stream=True))).body == stream
    assert await gateway.outcomes(1) == ["completed"]


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n"])
async def test_counts_do_not_depend_on_how_events_are_framed(rig, line_end):
    usage = dialects.event({"choices": [], "usage": {"prompt_tokens": 2, "completion_tokens": 9}})
    pieces = delta("a") + delta("b") + delta("c"), usage[:30], usage[30:] + DONE
    pieces = [piece.replace(b"\n", line_end) for piece in pieces]
    _, gateway = await rig.pair(sends(*pieces))
    assert (await gateway.post(chat(stream=True))).body == b"".join(pieces)
    assert await gateway.outcomes(1) == ["completed"]
    assert (gateway.records[0].prompt_tokens, gateway.records[0].output_tokens) == (2, 9)


@pytest.mark.parametrize("megabytes", [2, 20])
async def test_a_huge_line_is_relayed_intact(rig, megabytes):
    stream = delta("a") + delta("x" * (megabytes << 20)) + DONE
    _, gateway = await rig.pair(sends(stream))
    assert (await gateway.post(chat(stream=True))).body == stream
    assert await gateway.outcomes(1) == ["completed"]


async def test_logprobs_content_and_finish_reason_stay_in_one_event(rig):
    last = delta("a", logprobs={"content": [{"logprob": -1e-07}]}, finish_reason="length")
    _, gateway = await rig.pair(sends(last, DONE))
    assert (await gateway.post(chat(stream=True, logprobs=True))).body == last + DONE


@pytest.mark.parametrize("ending", [Call.end, Call.reset])
async def test_a_stream_that_stops_early_ends_in_an_error_and_teaches_nothing(rig, ending):
    engine, gateway = await rig.pair(lambda call: call.tokens(3))
    response = await gateway.open(chat(stream=True))
    call = await engine.next_call()
    call.write(b'data: {"choices": [{"del')
    ending(call)
    whole, _, error = (await response.read()).rpartition(b"\ndata: ")
    assert call.sent.startswith(whole) and whole.endswith(b"}\n\n")
    assert json.loads(error)["error"]["code"] == "stream_broken"
    assert await gateway.outcomes(1) == ["stream_broken"]
    assert gateway.service.estimators["m"].predictor.answers == 0


async def test_a_stream_that_stops_with_a_choice_unfinished_ends_in_an_error(rig):
    first = delta("a", finish_reason="stop")
    _, gateway = await rig.pair(sends(first, delta("b", index=1)))
    assert (await gateway.post(chat(stream=True, n=2))).code == "stream_broken"


@pytest.mark.parametrize("ending", [delta("", finish_reason="stop"), b"data: [DONE]"])
async def test_a_stream_with_only_a_finish_reason_or_an_unended_marker_is_whole(rig, ending):
    _, gateway = await rig.pair(sends(delta("a"), ending))
    assert (await gateway.post(chat(stream=True))).body == delta("a") + ending
    assert await gateway.outcomes(1) == ["completed"]


async def test_an_engines_error_event_is_relayed_with_nothing_added(rig):
    stream = delta("a") + dialects.event({"error": {"code": 500, "message": "Context exceeded."}})
    _, gateway = await rig.pair(sends(stream))
    assert (await gateway.post(chat(stream=True))).body == stream
    assert await gateway.outcomes(1) == ["engine_error"]


async def test_the_body_reaches_the_engine_byte_for_byte(rig):
    engine, gateway = await rig.pair(Call.finish)
    body = b'{ "prompt":"\\u00e9", "stream":true, "return_token_ids":true, "x":{"y":[1.10, 1e2]} }'
    answer = await gateway.post(body, COMPLETIONS + "?api-version=1")
    assert (engine.calls[0].body, engine.calls[0].target) == (body, COMPLETIONS + "?api-version=1")
    assert answer.body == engine.calls[0].sent and b"usage" not in answer.body


@pytest.mark.parametrize("stream", [False, True])
async def test_an_engines_statuses_are_kept(rig, stream):
    engine, gateway = await rig.pair(lambda call: call.reply(call.json["seed"], {"error": "no"}))
    for status in (401, 404, 422):
        assert (await gateway.post(chat(stream=stream, seed=status))).status == status
    assert len(engine.calls) == 3


@pytest.mark.parametrize(
    ("status", "kind", "body"),
    [(400, "application/json", b'{"error":  {"message": "\\"no\\""}}'), (503, "text/plain", b"no")],
)
async def test_an_engines_errors_arrive_byte_for_byte(rig, status, kind, body):
    _, gateway = await rig.pair(lambda call: call.reply(status, body, {"content-type": kind}))
    answer = await gateway.post(chat(stream=True))
    assert (answer.status, answer.headers["content-type"], answer.body) == (status, kind, body)


async def test_a_gzipped_answer_keeps_its_body_encoding_and_length(rig):
    packed = gzip.compress(json.dumps(dialects.whole(CHAT, 2, 7)).encode())
    _, gateway = await rig.pair(lambda call: call.reply(200, packed, {"content-encoding": "gzip"}))
    answer = await gateway.post(chat(), headers={"accept-encoding": "gzip"})
    assert (answer.body, answer.headers["content-encoding"]) == (packed, "gzip")
    assert answer.headers["content-length"] == str(len(packed))
    assert gateway.records[0].output_tokens == 7


async def test_the_first_event_arrives_before_the_second_is_made(rig):
    engine, gateway = await rig.pair(lambda call: call.write(delta("a")))
    response = await gateway.open(chat(stream=True))
    assert response.headers["x-accel-buffering"] == "no"
    assert await response.content.readuntil(b"\n\n") == delta("a")
    engine.release()
    assert (await response.read()).endswith(DONE)


async def test_headers_cross_except_those_for_one_hop_or_for_the_gateway(rig):
    sent = {"x-engine": "caf\xe9", "keep-alive": "timeout=5", "x-request-id": "the-engines"}
    engine, gateway = await rig.pair(lambda call: call.reply(200, b"{}", sent))
    given = {"traceparent": "t", "connection": "x-hop", "x-hop": "1", "x-request-id": "mine"}
    answer = await gateway.post(chat(), headers=given | {"x-sortedf-priority": "low"})
    got = engine.calls[0].headers
    assert (got["traceparent"], got["x-request-id"]) == ("t", "mine")
    assert not {"x-hop", "connection", "x-sortedf-priority"} & got.keys()
    assert answer.headers.getall("x-request-id") == ["mine"]
    assert "x-engine" in answer.headers and "keep-alive" not in answer.headers
    assert answer.headers["x-sortedf-prompt-tokens"] == "2"
    assert int(answer.headers["x-sortedf-queue-ms"]) >= 0
    low, high = map(int, answer.headers["x-sortedf-output-interval"].split("-"))
    assert 1 <= low < high


@pytest.mark.parametrize("stream", [False, True])
async def test_an_http_1_0_client_gets_an_unchunked_answer(rig, stream):
    engine, gateway = await rig.pair()
    reader, _ = await rig.raw(gateway, chat(stream=stream), version="1.0", connection="keep-alive")
    call = await engine.next_call()
    if stream:
        call.tokens()
    else:
        call.finish()
    head = await reader.readuntil(b"\r\n\r\n")
    assert head.startswith(b"HTTP/1.0 200") and b"chunked" not in head
    engine.release()
    async with asyncio.timeout(30):
        assert await (reader.read() if stream else reader.readexactly(len(call.sent))) == call.sent


async def test_an_answer_that_only_a_close_ends_is_relayed(rig):
    def script(call):
        call.head(200, {"content-type": "application/json"})
        call.raw(b'{"choices": []}')
        call.transport.close()

    _, gateway = await rig.pair(script)
    assert (await gateway.post(chat())).json == {"choices": []}


async def test_a_broken_stream_that_is_not_events_cuts_the_client_off(rig):
    engine, gateway = await rig.pair()
    answer = gateway.post(chat(stream=True))
    call = await engine.next_call()
    call.head(200, {"content-type": "application/x-ndjson", "transfer-encoding": "chunked"})
    call.write(b"{}\n")
    await until(
        lambda: any(each.forwarder.attempts.relay.ready for each in gateway.service.exchanges)
    )
    call.reset()
    with pytest.raises(aiohttp.ClientError):
        await answer


async def test_a_stream_that_breaks_in_its_first_read_and_is_not_events_is_never_whole(rig):
    def script(call):
        head = b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n"
        call.raw(head + b"3\r\n{}\n\r\nnot a chunk\r\n")

    _, gateway = await rig.pair(script)
    assert (await gateway.post(chat(stream=True))).status == 502


async def test_a_huge_last_event_still_completes_the_stream(rig):
    parts = dialects.stream("/v1/responses")
    last = {"type": "response.completed", "response": {"instructions": "x" * (5 << 20)}}
    stream = parts.token + dialects.event(last, named=True)
    _, gateway = await rig.pair(sends(stream))
    assert (await gateway.post({"input": "Hi", "stream": True}, "/v1/responses")).body == stream


async def test_a_stream_of_an_unknown_dialect_on_an_extra_route_is_left_alone(rig):
    stream = dialects.event({"content": "a", "stop": True})
    _, gateway = await rig.pair(sends(stream), extra_routes=["/completion"])
    assert (await gateway.post({"stream": True}, "/completion")).body == stream
    assert await gateway.outcomes(1) == ["completed"]


async def test_a_second_answer_to_one_request_is_dropped(rig):
    answer = b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\n{}"
    _, gateway = await rig.pair(lambda call: call.raw(answer * 2))
    assert [(await gateway.post(chat())).body for _ in range(2)] == [b"{}", b"{}"]
