from pathlib import Path

import pytest

from gateway.errors import UserError
from gateway.traces import read_trace
from tests.gateway.traces.samples import EXPECTED, VIDUR, VIDUR_HEADER, json_lines, triples

LOG = Path(__file__).parent / "fixtures" / "request_log_v1.jsonl"
HELLO = [{"role": "user", "content": "hello there"}]


def blocks(block_tokens, per_second, **extra):
    return json_lines(
        *(
            {"timestamp": time * per_second, "input_length": prompt, "output_length": output}
            | {"hash_ids": list(range(-(-prompt // block_tokens))), **extra}
            for time, prompt, output in EXPECTED
        )
    )


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("vidur", VIDUR),
        (
            "azure",
            "TIMESTAMP,ContextTokens,GeneratedTokens\r\n2023-11-16 23:59:00.2500000,1200,10\r\n"
            "2023-11-16 23:59:01.7500000,30,2000\r\n2023-11-17 00:00:02.5000000,7,3",
        ),
        (
            "burstgpt",
            "Timestamp,Session ID,Elapsed time,Model,Request tokens,Response tokens,Total tokens\n"
            "5,a,9,GPT-4,1200,10,1210\n6.5,,8,GPT-4,30,2000,2030\n67.25,b,1,ChatGPT,7,3,10\n",
        ),
        ("mooncake", blocks(512, 1000)),
        ("bailian", blocks(16, 1, chat_id=1)),
        ("bailian", blocks(16, 1)),
        ("csv", "Time (ms),input_tokens,output_tokens\n0,1200,10\n1500,30,2000\n62250,7,3"),
        (
            "jsonl",
            json_lines(
                *(
                    {"time": 1_700_000_000_000 + t * 1000, "input_len": p, "output_len": o}
                    for t, p, o in EXPECTED
                )
            ),
        ),
    ],
)
def test_each_format_is_detected_with_its_units(read, name, content):
    trace = read(content)
    assert (trace.format, triples(trace.requests)) == (name, EXPECTED)


@pytest.mark.parametrize(("block_tokens", "count"), [(512, 3), (16, 75)])
def test_prefix_blocks_have_their_formats_size(read, block_tokens, count):
    first = read(blocks(block_tokens, 1)).requests[0]
    assert (first.prefix_ids, first.prefix_block_tokens) == (tuple(range(count)), block_tokens)


def test_block_ids_saved_as_floats_or_text_are_the_same_ids(read):
    content = blocks(512, 1000).replace("[0, 1, 2]", '[0.0, "1", 2]')
    assert read(content).requests[0].prefix_ids == (0, 1, 2)


def test_mooncakes_names_alone_do_not_settle_the_unit(read):
    content = "timestamp,input_length,output_length\n0,1,1\n500,1,1"
    with pytest.raises(UserError, match="Mooncake or Bailian; give --time-unit"):
        read(content)
    assert read(content, time_unit="ms").requests[1].arrival_s == 0.5


def test_failed_burstgpt_rows_are_skipped_and_counted(read):
    trace = read(
        "Timestamp,Model,Request tokens,Response tokens\n1,a,0,0\n2,a,9,0\n3,b,0,4\n5,c,6,7"
    )
    assert triples(trace.requests) == [(0, 1, 4), (2, 6, 7)]
    assert [request.model for request in trace.requests] == ["b", "c"]
    assert trace.notes == [
        "skipped 2 rows with 0 output tokens, the mark of a failed request (the first is line 2)",
        "clipped 1 row from 0 prompt tokens to 1 (line 4)",
    ]


@pytest.mark.parametrize("prefix", ["", "gateway-1  | 2026-01-01T00:00:00Z "])
def test_the_request_log_gives_its_completed_requests_by_arrival(read, prefix):
    trace = read("".join(prefix + line for line in LOG.read_text().splitlines(keepends=True)))
    assert trace.format == "gateway-log"
    assert triples(trace.requests) == [(0, 30, 80), (0.5, 1200, 5)]
    assert trace.skipped_rows == 5
    assert "skipped 2 rows whose request did not complete (the first is line 3)" in trace.notes


def test_a_newer_request_log_is_refused(read):
    with pytest.raises(UserError, match="line 2: request log version '3'"):
        read(LOG.read_text().replace('"version":1', '"version":3'))


def test_messages_are_kept_and_a_missing_prompt_length_is_estimated_aloud(read):
    record = {"messages": HELLO, "output_tokens": 5}
    trace = read(json_lines(record, record | {"prompt_tokens": 9}))
    assert (trace.format, triples(trace.requests)) == ("messages", [(0, 3, 5), (0, 9, 5)])
    assert trace.requests[0].messages == HELLO
    assert "estimated the prompt length of 1 row" in trace.notes[-1]


def test_an_output_only_file_says_what_was_assumed(read):
    trace = read("num_decode_tokens\n40\n72\n")
    assert triples(trace.requests) == [(0, 32, 40), (0, 32, 72)]
    assert "all arrive at 0" in trace.notes[0]
    assert "assumed 32 tokens" in trace.notes[1]


def test_an_unknown_column_is_not_taken_for_no_prompt_unless_said(read):
    content = "ctx,output_tokens\n900,4"
    with pytest.raises(UserError, match=r"line 1: no prompt length among 'ctx'.*--column prompt="):
        read(content)
    assert triples(read(content, columns={"prompt": ""}).requests) == [(0, 32, 4)]


def test_any_table_reads_through_a_mapping(read):
    content = VIDUR.replace(VIDUR_HEADER, "Wann,输入,Raus (n)\n")
    trace = read(content, columns={"time": "wann", "prompt": "输入", "output": "Raus (n)"})
    assert triples(trace.requests) == EXPECTED
    assert trace.notes == ["times have no unit: read as seconds (see --time-unit)"]
    with pytest.raises(UserError, match="--column time: there is no 'when' among 'Wann'"):
        read(content, columns={"time": "when"})


def test_rows_are_sorted_and_ties_keep_file_order(read):
    trace = read(VIDUR_HEADER + "12,1,1\n10,9,1\n10,2,1\n10,5,1")
    assert triples(trace.requests) == [(0, 9, 1), (0, 2, 1), (0, 5, 1), (2, 1, 1)]


@pytest.mark.parametrize(
    ("name", "count", "duration_s"),
    [
        ("traces/arxiv_summarization_stats_llama2_tokenizer_filtered_v2.csv", 28_257, 0),
        ("traces/burstgpt_format_sample.csv", 29, 2288),
        ("traces/chatbot_arena_vtc.csv", 1_500, 600),
        ("traces/lmsys_vicuna13b_output_lengths.csv", 85_482, 0),
        ("traces/mooncake_conversation_trace_head.jsonl.gz", 5_719, 1797),
        ("traces/sharegpt_8k_filtered_stats_llama2_tokenizer.csv", 30_731, 0),
        ("prompts/mix_a.jsonl.gz", 4_982, 0),
    ],
)
def test_the_public_traces_read(data_dir, name, count, duration_s):
    requests = read_trace(data_dir / name).requests
    assert (len(requests), requests[-1].arrival_s) == (count, pytest.approx(duration_s))


@pytest.mark.parametrize(("kind", "count"), [("code", 8_819), ("conv", 19_366)])
def test_the_azure_and_splitwise_copies_agree(data_dir, kind, count):
    azure = read_trace(data_dir / f"traces/AzureLLMInferenceTrace_{kind}.csv").requests
    assert len(azure) == count
    assert azure == read_trace(data_dir / f"traces/splitwise_{kind}.csv").requests
