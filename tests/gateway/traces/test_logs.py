"""The same three requests, as each API, proxy and benchmark records them."""

import csv
import io
import json
import sys
from datetime import UTC, datetime

import pyarrow
import pyarrow.parquet
import pytest

from gateway.errors import UserError
from tests.gateway.traces.samples import EXPECTED, json_lines, triples

START_S = 1_767_600_000
ASK = [{"role": "user", "content": "Name a river."}]


def date(time_s):
    return datetime.fromtimestamp(START_S + time_s, UTC).isoformat()


def chat_completion(time_s, prompt, output):
    usage = {"prompt_tokens": prompt, "completion_tokens": output, "total_tokens": prompt + output}
    usage["prompt_tokens_details"] = {"cached_tokens": prompt // 2}
    usage["completion_tokens_details"] = {"reasoning_tokens": 1}
    choices = [{"finish_reason": "stop", "message": {"role": "assistant", "content": "ok"}}]
    return {
        "object": "chat.completion",
        "created": START_S + time_s,
        "choices": choices,
        "usage": usage,
    }


def response(time_s, prompt, output):
    usage = {"input_tokens": prompt, "output_tokens": output, "total_tokens": prompt + output}
    usage["input_tokens_details"] = {"cached_tokens": 4, "cache_write_tokens": 2}
    return {
        "object": "response",
        "created_at": START_S + time_s,
        "error": None,
        "usage": usage,
        "output": [{"type": "message"}],
        "text": {"format": {"type": "text"}},
    }


def anthropic(time_s, prompt, output):
    usage = {"input_tokens": 1, "cache_read_input_tokens": prompt - 3, "output_tokens": output}
    usage |= {"cache_creation_input_tokens": 2, "cache_creation": {"ephemeral_5m_input_tokens": 2}}
    return {"timestamp": date(time_s), "message": {"id": f"msg_{prompt}", "usage": usage}}


def litellm(time_s, prompt, output):
    metadata = {"usage_object": {"prompt_tokens": prompt, "cache_read_input_tokens": 5}}
    return {
        "call_type": "acompletion",
        "request_duration_ms": 2000,
        "prompt_tokens": prompt,
        "completion_tokens": output,
        "startTime": date(time_s),
        "completionStartTime": date(time_s + 0.5),
        "endTime": date(time_s + 2),
        "team_id": "search",
        "cache_hit": "False",
        "status": "success",
        "messages": {},
        "metadata": metadata,
    }


def attributes(prompt, output):
    return {
        "gen_ai.operation.name": "chat",
        "gen_ai.usage.cache_read.input_tokens": 3,
        "gen_ai.usage.input_tokens": prompt,
        "gen_ai.usage.output_tokens": output,
    }


def span(time_s, prompt, output, **more):
    return {
        "startTimeUnixNano": str(START_S * 10**9 + int(time_s * 10**9)),
        "status": {},
        "attributes": [
            {"key": key, "value": {"intValue" if type(value) is int else "stringValue": str(value)}}
            for key, value in (attributes(prompt, output) | more).items()
        ],
    }


def sdk_span(time_s, prompt, output):
    status = {"status_code": "UNSET"}
    return {"start_time": date(time_s), "status": status, "attributes": attributes(prompt, output)}


def both_sides(time_s, prompt, output):
    answer = chat_completion(time_s, prompt, output)
    return {
        "ts": (START_S + time_s) * 1000,
        "request": {"model": "m"},
        "response": json.dumps({"usage": answer["usage"], "time": 7}),
    }


def bedrock(time_s, prompt, output):
    counts = {"inputTokenCount": 2, "cacheReadInputTokenCount": prompt - 2}
    return {"timestamp": date(time_s), "input": counts, "output": {"outputTokenCount": output}}


def langfuse(time_s, prompt, output):
    usage = {"input": prompt, "output": output}
    return {"startTime": date(time_s), "input": ASK, "output": "The Tagus.", "usage": usage}


def codex(time_s, prompt, output):
    so_far = {"input_tokens": 9000, "output_tokens": 9000, "total_tokens": 18_000 + prompt}
    last = {"input_tokens": prompt, "cached_input_tokens": 4, "output_tokens": output}
    info = {"total_token_usage": so_far, "last_token_usage": last}
    return {"timestamp": date(time_s), "payload": {"info": info}}


def aiperf_export(time_s, prompt, output):
    metrics = {
        "input_sequence_length": {"value": prompt, "unit": "tokens"},
        "output_token_count": {"value": 1, "unit": "tokens"},
        "output_sequence_length": {"value": output, "unit": "tokens"},
        "request_latency": {"value": 2000, "unit": "ms"},
    }
    start_ns = START_S * 10**9 + int(time_s * 10**9)
    return {"metadata": {"request_start_ns": start_ns}, "metrics": metrics}


def each(shape):
    return [shape(*request) for request in EXPECTED]


def otlp(spans):
    return {"resourceSpans": [{"scopeSpans": [{"spans": spans}]}]}


def table(records):
    text = io.StringIO()
    writer = csv.DictWriter(text, records[0])
    writer.writeheader()
    for record in records:
        writer.writerow(
            {k: json.dumps(v) if type(v) in (dict, list) else v for k, v in record.items()}
        )
    return text.getvalue()


def parquet(records):
    file = io.BytesIO()
    without_empty = [{k: v for k, v in record.items() if v != {}} for record in records]
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(without_empty), file)
    return file.getvalue()


CONTAINERS = {
    "lines": lambda records: json_lines(*records),
    "array": json.dumps,
    "indented array": lambda records: json.dumps(records, indent=2),
    "indented objects": lambda records: "\n".join(json.dumps(each, indent=2) for each in records),
    "page of an API": lambda records: json.dumps({"data": records, "page": 1}, indent=2),
    "list under any key": lambda records: json.dumps({"hits": {"total": 3, "calls": records}}),
    "objects by id": lambda records: json.dumps(dict(zip("abc", records, strict=True))),
    "array of arrays": lambda records: json.dumps([records[:1], records[1:]]),
    "Docker's log": lambda records: json_lines(*({"log": json_lines(e)} for e in records)),
    "table": table,
    "parquet": parquet,
}


@pytest.mark.parametrize("save", CONTAINERS.values(), ids=CONTAINERS)
@pytest.mark.parametrize(
    "shape", [chat_completion, response, anthropic, litellm, sdk_span, both_sides, langfuse]
)
def test_any_log_reads_from_any_container(read, shape, save):
    trace = read(save(each(shape)))
    assert triples(trace.requests) == EXPECTED
    assert not [note for note in trace.notes if "look like tokens" in note]


@pytest.mark.parametrize(
    ("shape", "failed"),
    [
        (chat_completion, {"error": {"message": "overloaded"}}),
        (chat_completion, chat_completion(-9, 5, 5) | {"status_code": 500}),
        (response, response(-9, 5, 5) | {"status": "failed"}),
        (litellm, litellm(-9, 5, 5) | {"status": "failure"}),
        (litellm, litellm(-9, 5, 5) | {"cache_hit": "True"}),
        (anthropic, {"timestamp": date(-9), "toolUseResult": {"usage": {"output_tokens": 5}}}),
        (anthropic, anthropic(0, 1200, 1)),
        (span, span(-9, 5, 5) | {"status": {"code": 2}}),
        (span, span(-9, 5, 5, **{"gen_ai.operation.name": "invoke_agent"})),
        (span, {"name": "GET /health", "startTimeUnixNano": "5"}),
        (sdk_span, sdk_span(-9, 5, 5) | {"status": {"status_code": "ERROR"}}),
    ],
)
def test_a_row_that_is_no_answer_is_counted_even_as_the_first(read, shape, failed):
    trace = read(json_lines(failed, *each(shape)))
    assert (triples(trace.requests), trace.skipped_rows) == (EXPECTED, 1)


@pytest.mark.parametrize("indent", [None, 2])
def test_otlp_exports_are_taken_apart(read, indent):
    spans = each(span)
    content = "\n".join(json.dumps(otlp(part), indent=indent) for part in (spans[:2], spans[2:]))
    trace = read(content)
    assert (trace.format, triples(trace.requests)) == ("opentelemetry", EXPECTED)


def test_what_was_observed_is_kept(read):
    request = read(json_lines(*each(litellm))).requests[1]
    observed = request.observed
    assert (request.tenant, observed.first_token_s, observed.end_s) == ("search", 0.5, 2)
    assert observed.cached_tokens == 5


def test_a_latency_with_no_unit_is_not_guessed_at(read):
    assert read("arrived_at,latency,input_len,output_len\n0,900,1,1").requests[0].observed is None


def test_more_cached_than_prompt_tokens_in_half_the_rows_shows_that_they_are_apart(read):
    trace = read("input_tokens,cached_tokens,output_tokens\n50,10,1\n5,900,1")
    assert [request.prompt_tokens for request in trace.requests] == [60, 905]


def test_a_vllm_result_gives_its_successful_requests(read):
    result = {
        "completed": 3,
        "total_input_tokens": 1237,
        "input_lens": [1200, 9, 30, 7],
        "output_lens": [10, 2, 2000, 3],
        "start_times": [500, 0, 501.5, 562.25],
        "ttfts": [0.5, 0, 1, 1],
        "itls": [[0.25, 0.25], [], [1], [1]],
        "errors": ["", "Bad Request", "", ""],
    }
    trace = read(json.dumps(result))
    assert (triples(trace.requests), trace.requests[0].observed.end_s) == (EXPECTED, 1)
    with pytest.raises(UserError, match="--save-detailed"):
        read(json.dumps({"completed": 3, "total_input_tokens": 1237}))


def test_a_batch_is_read_at_its_limits_and_its_results_as_they_were(read):
    trace = read(json_lines({"custom_id": "a", "body": {"messages": ASK, "max_tokens": 50}}))
    assert (triples(trace.requests), trace.requests[0].messages) == ([(0, 4, 50)], ASK)
    assert any("max_tokens" in note for note in trace.notes)
    results = [
        {"custom_id": "a", "response": {"status_code": 200, "body": body}, "error": None}
        for body in each(chat_completion)
    ]
    assert triples(read(json_lines(*results)).requests) == EXPECTED


def test_tools_and_their_calls_are_part_of_the_prompt(read):
    tools = [{"type": "function", "function": {"name": "f", "description": "x" * 4000}}]
    call = {"role": "assistant", "tool_calls": [{"function": {"arguments": "y" * 4000}}]}
    (request,) = read(
        json_lines({"tools": tools, "messages": [*ASK, call], "output_tokens": 1})
    ).requests
    assert 2000 < request.prompt_tokens < 2050
    assert request.tools == tools


@pytest.mark.parametrize(
    "body", [{"system": "s" * 400, "messages": ASK}, {"instructions": "s" * 400, "input": ASK}]
)
def test_other_apis_prompts_replay_as_chats(read, body):
    (request,) = read(json_lines({"request": body, "output_tokens": 1})).requests
    assert request.messages == [{"role": "system", "content": "s" * 400}, *ASK]
    assert request.prompt_tokens == 104


@pytest.mark.parametrize("messages", ["redacted", [{"role": "user", "content": "redacted"}]])
def test_redacted_text_gives_way_to_the_recorded_length(read, messages):
    trace = read(json_lines(litellm(0, 5000, 1) | {"messages": messages}))
    assert (trace.requests[0].prompt_tokens, trace.requests[0].messages) == (5000, None)
    assert "left out the text of 1 row" in trace.notes[-1]


def test_parquet_times_keep_their_meaning(read):
    times = pyarrow.array(
        [int(t * 10**9) + 1 for t, _, _ in EXPECTED], pyarrow.timestamp("ns", "UTC")
    )
    _, prompts, outputs = zip(*EXPECTED, strict=True)
    file = io.BytesIO()
    columns = {"timestamp": times, "prompt_tokens": prompts, "output_tokens": outputs}
    pyarrow.parquet.write_table(pyarrow.table(columns), file)
    assert triples(read(file.getvalue()).requests) == EXPECTED
    with pytest.raises(UserError, match="cannot read it as Parquet"):
        read(file.getvalue()[:-20])


def test_parquet_without_its_extra_says_how_to_get_it(read, monkeypatch):
    content = parquet(each(litellm))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(UserError, match=r"pip install '\.\[parquet\]'"):
        read(content)


def test_a_long_array_is_read_across_its_pieces_and_may_be_cut_short(read):
    content = json.dumps([{"prompt": "é\ud83d" * 40, "output_tokens": 1.5e1}] * 2000)
    assert len(read(content).requests) == 2000
    trace = read(content[:-100])
    assert (len(trace.requests), trace.skipped_rows) == (1999, 1)


def test_what_a_log_puts_beside_a_request_is_not_part_of_its_prompt(read):
    record = {"messages": ASK, "response": "x" * 4000, "note": "y" * 4000, "output_tokens": 1}
    assert read(json_lines(record)).requests[0].prompt_tokens == 4


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('[{"input_len": 1, "output_len": 1},\n{"input_len": 1,}]', "line 2: not valid JSON"),
        ('{"requests": [\n{"input_len": 1, "outp', "line 2: the JSON is cut short"),
        ('{"prompt": "表", "output_len": 1}\n'.encode("cp932") * 2, "line 1: .*--encoding"),
    ],
)
def test_broken_json_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(UserError, match=cause):
        read(content)


@pytest.mark.parametrize("shape", [bedrock, codex, aiperf_export])
def test_counts_are_told_from_their_parts_and_running_totals(read, shape):
    assert triples(read(json_lines(*each(shape))).requests) == EXPECTED


def test_a_status_that_repeats_the_last_usage_is_no_request(read):
    assert triples(read(json_lines(*sorted(each(codex) * 2, key=str))).requests) == EXPECTED


def test_a_measure_keeps_the_unit_beside_it(read):
    assert read(json_lines(*each(aiperf_export))).requests[0].observed.end_s == 2


def test_tables_as_pandas_writes_them_in_json(read):
    names = ["arrival_s", "input_len", "output_len"]
    lists = dict(zip(names, zip(*EXPECTED, strict=True), strict=True))
    numbered = {name: dict(enumerate(cells)) for name, cells in lists.items()}
    for document in (lists, numbered, {"columns": names, "data": EXPECTED}):
        assert triples(read(json.dumps(document)).requests) == EXPECTED


@pytest.mark.parametrize(
    "parts",
    [
        {"instruction": "a" * 398, "input": "b" * 400},
        {"instruction": "a" * 800, "input": ""},
        {"system_prompt": "a" * 398, "prompt": "b" * 400},
        {"context": "a" * 398, "question": "b" * 400},
        {"question": "a" * 400, "prompt": "b" * 400 + "a" * 400},
    ],
)
def test_each_part_of_a_prompt_counts_once(read, parts):
    assert triples(read(json_lines(parts | {"output": "Yes."})).requests) == [(0, 200, 1)]
