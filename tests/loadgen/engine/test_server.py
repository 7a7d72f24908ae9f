import asyncio
import json

import aiohttp
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.loadgen.engine.serving import engine
from tests.support.waiting import until

CHAT, TEXT = "/v1/chat/completions", "/v1/completions"
HELLO = [{"role": "user", "content": "one two three"}]


async def call(server, path, body=None):
    method = "GET" if body is None else "POST"
    data = body if isinstance(body, bytes | None) else json.dumps(body)
    async with aiohttp.request(method, server.url + path, data=data) as response:
        return response.status, await response.text()


async def post(server, path, **body):
    status, text = await call(server, path, body)
    assert status == 200, text
    if not body.get("stream"):
        return json.loads(text)
    *events, done, _ = text.split("\n\n")
    assert done == "data: [DONE]"
    return [json.loads(each.removeprefix("data: ")) for each in events]


async def metrics(server):
    families = text_string_to_metric_families((await call(server, "/metrics"))[1])
    return {sample.name: sample for family in families for sample in family.samples}


@pytest.mark.parametrize(
    ("fields", "tokens", "reason"),
    [
        ({"sim_output_tokens": 7}, 7, "stop"),
        ({"sim_output_tokens": 7, "max_tokens": 50}, 7, "stop"),
        ({"sim_output_tokens": 7, "max_tokens": 4}, 4, "length"),
        ({"max_tokens": 9, "max_completion_tokens": 2}, 2, "length"),
        ({"max_tokens": 5000}, 61, "length"),
    ],
)
async def test_the_length_of_an_answer(fields, tokens, reason):
    async with engine(kv_tokens=64) as server:
        answer = await post(server, CHAT, messages=HELLO, **fields)
    (choice,) = answer["choices"]
    assert (len(choice["message"]["content"].split()), choice["finish_reason"]) == (tokens, reason)
    assert (answer["usage"]["prompt_tokens"], answer["usage"]["completion_tokens"]) == (3, tokens)


async def test_unset_lengths_are_drawn_from_the_seed_and_completions_stop_at_16():
    async def lengths(path, **body):
        async with engine() as server:
            answer = await post(server, path, n=5, **body)
        return answer["usage"]["completion_tokens"]

    assert await lengths(CHAT, messages=HELLO) == await lengths(CHAT, messages=HELLO) > 80
    assert await lengths(TEXT, prompt="a") <= 80


async def test_a_chat_stream_has_a_role_then_one_event_a_token_then_usage():
    options = {"include_usage": True, "continuous_usage_stats": True}
    async with engine() as server:
        events = await post(
            server, CHAT, messages=HELLO, max_tokens=3, stream=True, stream_options=options
        )
    assert [each["usage"]["completion_tokens"] for each in events] == [0, 1, 2, 3, 3]
    assert events[0]["choices"][0]["delta"] == {"role": "assistant", "content": ""}
    assert [each["choices"][0]["finish_reason"] for each in events[:4]] == [None] * 3 + ["length"]
    assert events[4]["choices"] == []


async def test_several_prompts_and_choices_count_each_prompt_once():
    body = {"prompt": [[1, 2, 3], [4]], "n": 2, "max_tokens": 2}
    async with engine() as server:
        answer = await post(server, TEXT, **body)
        events = await post(server, TEXT, **body, stream=True)
    assert answer["usage"].items() >= {
        ("prompt_tokens", 4),
        ("completion_tokens", 8),
        ("total_tokens", 12),
    }
    assert sorted(each["choices"][0]["index"] for each in events) == [0, 0, 1, 1, 2, 2, 3, 3]
    assert not any("usage" in each for each in events)


async def test_tokenize_agrees_with_usage_and_images_are_not_text():
    image = {"type": "image_url", "image_url": {"url": "data: a b c"}}
    messages = [*HELLO, {"role": "user", "content": [{"type": "text", "text": "a b"}, image]}]
    async with engine() as server:
        counted = await post(server, "/tokenize", messages=messages)
        answer = await post(server, CHAT, messages=messages, max_tokens=1)
    assert counted["count"] == len(counted["tokens"]) == answer["usage"]["prompt_tokens"] == 5


@pytest.mark.parametrize(
    ("path", "body", "status", "words"),
    [
        (TEXT, {"prompt": "a " * 64, "stream": True}, 400, "maximum context length is 64"),
        (TEXT, {"prompt": ""}, 400, "non-empty"),
        (TEXT, {"prompt": [[]]}, 400, "non-empty"),
        (TEXT, {"prompt": "a", "max_tokens": 0}, 400, "at least 1"),
        (TEXT, {"prompt": "a", "stream_options": {}}, 400, "Stream options"),
        (TEXT, {"prompt": "a", "model": "other"}, 404, "does not exist"),
        (TEXT, b'{"model": ', 400, "Invalid JSON"),
        (CHAT, {}, 400, "messages"),
        (CHAT, {"messages": ["a"]}, 400, "messages"),
    ],
)
async def test_bad_requests_are_refused_in_the_openai_format(path, body, status, words):
    async with engine(kv_tokens=64) as server:
        answered, text = await call(server, path, body)
    assert answered == status
    assert words in json.loads(text)["error"]["message"]


async def test_discovery_gives_the_usable_size():
    async with engine(kv_tokens=1000) as server:
        facts = (await metrics(server))["vllm:cache_config_info"].labels
        (card,) = json.loads((await call(server, "/v1/models"))[1])["data"]
    assert (int(facts["num_gpu_blocks"]) - 1) * int(facts["block_size"]) == 992
    assert (card["owned_by"], card["max_model_len"]) == ("vllm", 992)


@pytest.mark.parametrize("stream", [False, True])
async def test_hanging_up_frees_a_running_and_a_waiting_request(stream):
    async with engine(paused=True, kv_tokens=64) as server:
        body = {"prompt": "a " * 40, "max_tokens": 9, "stream": stream}
        calls = [asyncio.create_task(call(server, TEXT, body)) for _ in range(2)]
        await until(lambda: server.runner.held_tokens >= 81)
        for each in calls:
            each.cancel()
        await until(lambda: not server.runner.model.busy)
        seen = await metrics(server)
    assert seen["sim_held_tokens"].value == seen["vllm:kv_cache_usage_perc"].value == 0
    assert seen["sim_held_tokens_peak"].value >= 81


async def test_only_equal_leading_blocks_are_shared():
    async with engine(paused=True) as server:
        prompts = [[1] * 32 + [2] * 16, [1] * 32 + [3] * 16, [4] * 16 + [1] * 32]
        answer = asyncio.create_task(post(server, TEXT, prompt=prompts, max_tokens=1))
        await until(lambda: server.runner.model.used_tokens)
        assert server.runner.model.used_tokens == 3 * 64 - 32
        server.resume()
        await answer
