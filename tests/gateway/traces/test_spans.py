"""Spans count each call to a model once, with or without its usage."""

import json

import pytest

from tests.gateway.traces.samples import json_lines


def span(name, parent=None, tokens=None, trace="t", **attributes):
    if tokens:
        attributes |= {"gen_ai.usage.input_tokens": tokens, "gen_ai.usage.output_tokens": tokens}
    return {"trace_id": trace, "span_id": name, "parent_span_id": parent, "attributes": attributes}


def outputs(trace):
    return sorted(each.output_tokens for each in trace.requests)


CHAT = {"gen_ai.operation.name": "chat"}


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("spans", "expected"),
    [
        ([span("a", None, 30), span("b", "a", 10), span("c", "a", 20)], [10, 20]),
        ([span("a", None, 99), span("step", "a"), span("c", "step", 20)], [20]),
        ([span("a", None, 5, **CHAT), span("b", "a", 5, **CHAT), span("c", "b", 5)], [5]),
        ([span("a", None, 7, **CHAT), span("tool", "a"), span("c", "tool", 20)], [7, 20]),
        ([span("a", None, 7, trace="other"), span("a"), span("b", "a", 20)], [7, 20]),
        ([span("a", "b"), span("b", "a"), span("c", "a", 20), span("d", "d", 7)], [7, 20]),
        ([span("a", None, 7, **{"openinference.span.kind": "CHAIN"}), span("b", None, 9)], [9]),
    ],
)
def test_a_parent_that_repeats_its_children_is_left_out(read, spans, expected, order):
    assert outputs(read(json_lines(*spans[::order]))) == expected


def test_a_turn_that_names_its_parent_is_no_span(read):
    assert outputs(read("id,parent_id,input_len,output_len\na,,5,9\nb,a,20,9")) == [9, 9]


def test_of_langfuses_observations_only_generations_count(read):
    usage = {"input": 10, "input_cached_tokens": 5, "output": 4}
    observations = [
        {"id": kind + level, "traceId": "t", "type": kind, "level": level, "usageDetails": usage}
        for kind, level in (("SPAN", "DEFAULT"), ("GENERATION", "DEFAULT"), ("GENERATION", "ERROR"))
    ]
    trace = read(json.dumps({"usage": {"input": 9, "output": 9}, "observations": observations}))
    assert [(each.prompt_tokens, each.output_tokens) for each in trace.requests] == [(15, 4)]


def test_langfuses_table_has_its_usage_in_a_cell(read):
    row = 'GENERATION,t,hello,hi,"{""input"": 70, ""output"": 9}"'
    assert outputs(read(f"type,traceId,input,output,usageDetails\n{row}")) == [9]


RULES, QUESTION, ANSWER = "r" * 40, "q" * 80, "a" * 24


def with_parts(role, text):
    return [{"role": role, "parts": [{"type": "text", "content": text}]}]


@pytest.mark.parametrize(
    "attributes",
    [
        {
            "gen_ai.input.messages": json.dumps(with_parts("user", QUESTION)),
            "gen_ai.system_instructions": json.dumps([{"type": "text", "content": RULES}]),
            "gen_ai.output.messages": with_parts("assistant", ANSWER),
            "gen_ai.prompt": "the same again",
        },
        {
            "gen_ai.prompt.0.role": "system",
            "gen_ai.prompt.0.content": RULES,
            "gen_ai.prompt.1.content": QUESTION,
            "gen_ai.completion.0.content": ANSWER,
        },
        {
            "llm.input_messages.0.message.role": "system",
            "llm.input_messages.0.message.content": RULES,
            "llm.input_messages.1.message.content": QUESTION,
            "llm.output_messages.0.message.content": ANSWER,
            "input.value": "the same again",
        },
    ],
)
def test_a_span_with_text_and_no_usage_is_estimated_beside_those_with_usage(read, attributes):
    counted = [span(name, None, 50) for name in "bc"]
    trace = read(json_lines(span("a", **attributes), *counted))
    assert outputs(trace) == [6, 50, 50]
    assert trace.requests[0].prompt_tokens == pytest.approx(30, abs=1)
    assert trace.requests[0].messages == [
        {"role": "system", "content": RULES},
        {"role": "user", "content": QUESTION},
    ]
