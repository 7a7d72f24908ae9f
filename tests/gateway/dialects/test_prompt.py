import json
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.dialects import SCHEDULED_ROUTES, read_prompt
from gateway.dialects.chat import CHAT
from gateway.dialects.completions import COMPLETIONS
from gateway.dialects.fields import BadRequest, parse_body
from gateway.dialects.generate import GENERATE
from gateway.dialects.messages import MESSAGES
from gateway.dialects.responses import RESPONSES
from gateway.estimation.estimator import Count, Estimator
from gateway.estimation.output import Predictor
from gateway.estimation.prefix import blocks_of
from tests.support.fuzz import documents

FIELDS = (
    "model stream prompt messages input inputs parameters max_new_tokens role content type text "
    "image_url source data tools tool_calls name system instructions n best_of max_tokens "
    "max_completion_tokens min_tokens ignore_eos cache_salt chat_template_kwargs user n_predict "
    "prompt_embeds previous_response_id reasoning_effort output"
)
VALID = {"prompt": "a", "inputs": "a", "input": "a", "messages": [{"role": "user", "content": "a"}]}
ESTIMATOR = Estimator(Predictor())


def user(content):
    return {"role": "user", "content": content}


def read_and_estimate(route, raw):
    with suppress(BadRequest):
        prompt = read_prompt(route, parse_body(raw))
        options = {"hint_tokens": None, "default_limit": None, "ignore_max_tokens": False}
        job = ESTIMATOR.estimate(prompt, "m", blocks_of(prompt), Count(1), **options).job
        assert job.prompt_tokens >= 1 and job.sequences >= 1


@settings(max_examples=150)
@given(documents(FIELDS), documents(FIELDS))
def test_any_json_is_estimated_or_a_bad_request(fields, part):
    nested = {"messages": [part, user([part])], "input": [part], "parameters": part}
    for route in SCHEDULED_ROUTES:
        for body in (fields, VALID | fields, VALID | nested):
            read_and_estimate(route, json.dumps(body).encode())


@given(st.binary(max_size=8), st.integers(0, 100), st.sampled_from([b"", b"\xef\xbb\xbf"]))
def test_any_bytes_are_estimated_or_a_bad_request(noise, at, mark):
    raw = json.dumps(VALID | {"prompt": "\ud83d"}).encode()
    read_and_estimate(COMPLETIONS, mark + raw[:at] + noise + raw[at:])


@pytest.mark.parametrize("depth", [100, 300, 1000, 100_000])
@pytest.mark.parametrize("mark", [b"", b"\xef\xbb\xbf"])
def test_any_nesting_is_estimated_or_a_bad_request(depth, mark):
    deep = b"[" * depth + b"]" * depth
    for form in (b'"tools": %b', b'"messages": [{"role": "user", "content": %b}]', b'"x": %b'):
        read_and_estimate(CHAT, mark + json.dumps(VALID).encode()[:-1] + b", " + form % deep + b"}")


def test_half_an_emoji_and_a_byte_order_mark_are_taken_as_engines_take_them():
    assert parse_body(b'\xef\xbb\xbf{"prompt": "a\\ud83d"}') == {"prompt": "a?"}


IMAGE = {"type": "image", "source": {"type": "base64", "data": "AAAA"}}
TEXT = {"type": "text", "text": "a"}


@pytest.mark.parametrize(
    ("route", "body", "pieces", "media"),
    [
        (CHAT, {"messages": [user([TEXT, {"image_url": {"url": "data:A"}}, TEXT])]}, ["a\na"], 1),
        (CHAT, {"messages": [user([{"type": "input_audio", "input_audio": {}}])]}, [""], 1),
        (CHAT, {"messages": [user("a")], "tools": [{"name": "f"}]}, ['[{"name":"f"}]', "a"], 0),
        (CHAT, {"messages": [user(None) | {"tool_calls": [{"id": 1}]}]}, ["", '[{"id":1}]'], 0),
        (MESSAGES, {"system": [TEXT], "messages": [user("b")]}, ["a", "b"], 0),
        (MESSAGES, {"messages": [user([{"type": "tool_result", "content": [IMAGE]}])]}, [""], 1),
        (RESPONSES, {"instructions": "a", "input": "b"}, ["a", "b"], 0),
        (RESPONSES, {"input": [{"type": "function_call_output", "output": "a"}]}, ["a"], 0),
        (RESPONSES, {"input": [], "previous_response_id": "r"}, [""], 0),
        (COMPLETIONS, {"prompt_embeds": "AAAA"}, [], 1),
        (GENERATE, {"inputs": "a"}, ["a"], 0),
    ],
)
def test_text_is_found_in_every_shape_and_media_is_not_text(route, body, pieces, media):
    prompt = read_prompt(route, body)
    texts = [each for at, each in enumerate(prompt.pieces) if at not in prompt.media_at]
    assert (texts, len(prompt.media)) == (pieces, media)


@pytest.mark.parametrize(
    ("route", "fields", "limit"),
    [
        (CHAT, {"max_tokens": 9, "max_completion_tokens": 5}, 5),
        (CHAT, {"max_tokens": 9, "max_output_tokens": 1}, 9),  # No engine reads that key here.
        (RESPONSES, {"max_tokens": 1}, None),
        (COMPLETIONS, {"max_tokens": -1}, None),
        (COMPLETIONS, {"max_completion_tokens": 5}, None),  # vLLM ignores it,
        (COMPLETIONS, {"max_tokens": 5, "max_completion_tokens": 9}, 9),  # and llama.cpp obeys it.
        (CHAT, {"max_tokens": 5, "n_predict": 9}, 9),
        (CHAT, {"max_tokens": 5, "n_predict": -1}, None),
        (GENERATE, {"parameters": {"max_new_tokens": 5}}, 5),
    ],
)
def test_the_limit_is_the_most_that_an_engine_would_allow(route, fields, limit):
    assert read_prompt(route, VALID | fields).max_tokens == limit


def test_a_background_response_is_refused_since_it_would_run_uncounted():
    with pytest.raises(BadRequest, match="background"):
        read_prompt(RESPONSES, {"input": "a", "background": True})
