import json

import pytest

from gateway.dialects import DIALECTS, SCHEDULED_ROUTES, read_prompt
from gateway.dialects.chat import CHAT
from gateway.dialects.completions import COMPLETIONS
from gateway.dialects.messages import MESSAGES
from gateway.dialects.responses import RESPONSES
from gateway.dialects.summary import Summary

TEXT = "some words " * 50
BLOB = "QUJD" * 500
USER = {"role": "user", "content": "a"}
INPUTS = {CHAT: "messages", MESSAGES: "messages", RESPONSES: "input"}


def smallest(route):
    if route in INPUTS:
        return {INPUTS[route]: [USER]}
    return {"prompt" if route == COMPLETIONS else "inputs": "a"}


def counted(prompt):
    """All that an engine or a tokenizer is asked to count."""
    return json.dumps([prompt.messages, prompt.texts, prompt.template_fields], ensure_ascii=False)


@pytest.mark.parametrize("route", SCHEDULED_ROUTES)
@pytest.mark.parametrize("text", [TEXT, "字" * 50, "x" * 500])
@pytest.mark.parametrize("field", ["suffix", "documents", "chat_template_kwargs", "novel"])
def test_text_in_any_field_of_the_body_is_counted(route, field, text):
    body = smallest(route) | {field: {"deep": [{"down": text}]}}
    before = json.dumps(body)
    prompt = read_prompt(route, body)
    assert text in counted(prompt)
    assert prompt.text_bytes - 1 == prompt.doubtful_bytes == len(text.encode())
    assert json.dumps(body) == before


@pytest.mark.parametrize("route", INPUTS)
@pytest.mark.parametrize(
    "message",
    [
        {"role": "assistant", "content": None, "reasoning": TEXT},
        {"role": "assistant", "reasoning_content": TEXT},
        {"role": "assistant", "content": "", "reasoning": TEXT, "reasoning_content": TEXT},
        {"role": "assistant", "content": "", "reasoning_details": [{"text": TEXT}]},
        {
            "role": "assistant",
            "content": [{"type": "thinking", "thinking": TEXT, "signature": BLOB}],
        },
        {"role": "user", "content": [{"type": "text", "text": "", "novel": TEXT}]},
        {"role": "user", "content": [{"type": "novel", "novel": TEXT}]},
        {"role": "user", "content": [{"type": "document", "source": {"content": [TEXT]}}]},
        {
            "type": "reasoning",
            "summary": [{"text": TEXT}],
            "content": [],
            "encrypted_content": BLOB,
        },
        {"type": "file_search_call", "results": [{"text": TEXT}]},
    ],
)
def test_text_in_any_field_of_a_message_is_counted_once(route, message):
    prompt = read_prompt(route, {INPUTS[route]: [USER, message]})
    assert TEXT in counted(prompt)
    assert len(TEXT) <= prompt.text_bytes < len(TEXT) + 50


@pytest.mark.parametrize("route", SCHEDULED_ROUTES)
def test_options_ids_and_encoded_media_are_no_text(route):
    options = {"service_tier": "auto", "stop": [TEXT], "metadata": {"a": TEXT}, "images": [BLOB]}
    assert read_prompt(route, smallest(route) | options).pieces == ["a"]


def test_what_claude_code_changes_on_every_turn_is_no_part_of_the_prompt():
    def pieces(turn):
        mark = {"cache_control": {"type": "ephemeral"}} if turn else {}
        texts = (f"x-anthropic-billing-header: cch={turn};", TEXT)
        blocks = [{"type": "tool_use", "input": {}}, {"type": "image", "source": {"data": BLOB}}]
        body = {
            "system": [{"type": "text", "text": each, **mark} for each in texts],
            "tools": [{"name": "f", **mark}],
            "messages": [{"role": "assistant", "content": [each | mark for each in blocks]}],
        }
        return read_prompt(MESSAGES, body).pieces

    assert pieces(0) == pieces(1) and TEXT in pieces(0)


ANTHROPIC = {"input_tokens": 4, "cache_read_input_tokens": 64, "cache_creation_input_tokens": 32}
OPENAI = {"prompt_tokens": 100, "prompt_tokens_details": {"cached_tokens": 64}}
STORED = {"input_tokens": 100, "input_tokens_details": {"cached_tokens": 64}}


@pytest.mark.parametrize(
    ("route", "events", "cached_tokens"),
    [
        (CHAT, [{"usage": OPENAI}], 64),
        (CHAT, [{"usage": OPENAI | {"prompt_tokens_details": {"cached_tokens": 0}}}], 0),
        (CHAT, [{"usage": OPENAI | {"prompt_tokens_details": None}}], None),
        (COMPLETIONS, [{"usage": {"prompt_tokens": 100}, "timings": {"cache_n": 64}}], 64),
        (RESPONSES, [{"usage": STORED}], 64),
        (RESPONSES, [{"type": "response.completed", "response": {"usage": STORED}}], 64),
        (MESSAGES, [{"usage": ANTHROPIC}], 64),
        (MESSAGES, [{"message": {"usage": ANTHROPIC}}, {"usage": {"input_tokens": 4}}], 64),
    ],
)
def test_usage_gives_the_whole_prompt_and_its_cached_part(route, events, cached_tokens):
    summary = Summary()
    for event in events:
        DIALECTS[route].read_answer(summary, json.dumps(event).encode())
    assert (summary.prompt_tokens, summary.cached_tokens) == (100, cached_tokens)
