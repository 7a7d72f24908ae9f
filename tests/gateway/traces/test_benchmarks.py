"""The files of benchmark tools: their requests are read, and their summaries refused."""

import json

import pytest
import yaml

from gateway.errors import UserError
from tests.gateway.traces.samples import EXPECTED, json_lines, triples

START_S = 1_767_600_000


def guidellm_01(time_s, prompt, output):
    return {
        "request": {"prompt_token_count": 256, "output_token_count": 32},
        "prompt_token_count": prompt,
        "output_token_count": output,
        "start_time": START_S + time_s,
        "end_time": START_S + time_s + 2,
        "first_token_time": 0.5,
    }


def guidellm_02(time_s, prompt, output):
    return {
        "prompt_tokens": prompt,
        "output_tokens": output,
        "start_time": START_S + time_s,
        "end_time": START_S + time_s + 2,
        "first_token_time": START_S + time_s + 0.5,
        "time_to_first_token_ms": 500,
    }


def guidellm_04(time_s, prompt, output):
    return {
        "info": {"conversation_id": str(time_s), "turn_index": 0},
        "request_start_time": START_S + time_s,
        "request_end_time": START_S + time_s + 2,
        "prompt_tokens": prompt,
        "output_tokens": output,
        "time_to_first_token_ms": 500,
    }


def report(shape, total=3, kept=EXPECTED):
    requests = [shape(*each) for each in kept]
    if shape is guidellm_01:
        return {"benchmarks": [{"benchmarks": [{"results": requests, "errors": [{}]}]}]}
    run = {
        "request_totals": {"successful": total},
        "requests": {"successful": requests, "incomplete": [shape(9, 9, 9)]},
    }
    return {"args": {"data": [{"prompt_tokens": 256, "output_tokens": 32}]}, "benchmarks": [run]}


@pytest.mark.parametrize("save", [json.dumps, lambda d: json.dumps(d, indent=2), yaml.dump])
@pytest.mark.parametrize("shape", [guidellm_01, guidellm_02, guidellm_04])
def test_guidellm_is_read_in_each_of_its_layouts(read, shape, save):
    trace = read(save(report(shape)))
    assert (trace.format, triples(trace.requests), trace.skipped_rows) == ("guidellm", EXPECTED, 1)
    request = trace.requests[1]
    assert (request.observed.first_token_s, request.observed.end_s) == (0.5, 2)
    assert request.session is None


def test_a_sample_of_guidellms_requests_is_called_one(read):
    notes = read(json.dumps(report(guidellm_02, total=900))).notes
    assert any("only a sample" in note and "--output-sampling" in note for note in notes)


def test_llmperf_is_read_without_its_errors(read):
    rows = [
        {"error_code": code, "number_input_tokens": 9, "number_output_tokens": 4}
        | {"ttft_s": 1, "end_to_end_latency_s": 3}
        for code in (None, 429, -1)
    ]
    trace = read(json.dumps(rows))
    assert (triples(trace.requests), trace.skipped_rows) == ([(0, 9, 4)], 2)
    assert trace.requests[0].observed.end_s == 3


def test_lmbenchs_users_are_sessions(read):
    trace = read(
        "prompt_tokens,generation_tokens,ttft,user_id,question_id,launch_time,finish_time\n"
        f"100,20,0.5,7,1,{START_S},{START_S + 2}\n150,30,0.5,7,2,{START_S + 5},{START_S + 6}"
    )
    assert triples(trace.requests) == [(0, 100, 20), (5, 150, 30)]
    second = trace.requests[1]
    assert (second.pause_s, second.tenant, second.observed.first_token_s) == (3, None, 0.5)


def test_a_prompt_that_aiperf_sends_twice_is_no_session(read):
    rows = (
        {"metadata": {"conversation_id": "same", "x_correlation_id": name}, "isl": 9, "osl": 9}
        for name in "ab"
    )
    assert [each.session for each in read(json_lines(*rows)).requests] == ["a", "b"]


LENGTHS = {"input_len": 800, "output_len": 300}
TOTALS = LENGTHS | {"completed": 200, "total_input_tokens": 160_000}


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (json_lines(TOTALS, TOTALS), "--save-detailed"),
        (json_lines(TOTALS | {"total_output_tokens_retokenized": 5}), "--output-details"),
        (json_lines({"mean_input_tokens": 550, "mean_output_tokens": 150}), "individual_responses"),
        (json_lines({"request_throughput": {"avg": 4, "unit": "x"}}), "--export-level records"),
        ("Metric,avg,min,max\nOutput Token Count (tokens),5,4,6", "--export-level records"),
        ("Run Info,Timings,Timings\nRun ID,Time,Time\na,1,2", "benchmarks.json"),
        (json.dumps(report(guidellm_04, kept=[])), "--output-sampling"),
        (json_lines({"profile": "sweep", "data": [{"output_tokens": 3}]}), "benchmarks.json"),
        ("isl,osl,concurrency,TTFT p99 (ms)\n800,300,4,70\n800,300,8,90", "a row for each"),
        ("input_len,output_len,requests_per_second\n800,300,4", "a row for each"),
        ("input_len,output_len,num_prompts\n800,300,200", "a row for each"),
        ("input_len,output_len,request_rate\n800,300,4", "a row for each"),
        (json_lines(LENGTHS | {"results": {"ttft": {"mean": 3}}}), "a row for each"),
        (json_lines({"load_summary": {"count": 5}}), "per_request"),
        (json_lines({"config": LENGTHS, "took": 4}), "no prompt or output length"),
    ],
)
def test_totals_and_settings_are_refused_with_the_way_to_get_requests(read, content, advice):
    with pytest.raises(UserError, match=advice):
        read(content)


REQUESTS = [{"arrived_at": t, "prompt_tokens": p, "output_tokens": o} for t, p, o in EXPECTED]
LISTS = dict(
    zip(("start_times", "input_lens", "output_lens"), zip(*EXPECTED, strict=True), strict=True)
)


@pytest.mark.parametrize(
    "records",
    [
        [TOTALS | LISTS],
        [LENGTHS | {"requests": REQUESTS}],
        [{"config": {"data": [LENGTHS]}, "measured": REQUESTS}],
        [{"runs": [TOTALS | {"each": REQUESTS}]}],
        [TOTALS, *REQUESTS, TOTALS],
        [each | {"mean_itl_ms": 9, "concurrency": 4} for each in REQUESTS],
        [each | {"ttft_s": 1, "num_prompts": 3, "mean_ttft_ms": 9} for each in REQUESTS],
    ],
)
def test_requests_are_found_beside_their_runs_totals(read, records):
    assert triples(read(json_lines(*records)).requests) == EXPECTED


def test_naming_the_output_reads_what_looks_like_a_summary(read):
    trace = read("isl,osl,mean_latency\n800,300,4", columns={"output": "osl"})
    assert triples(trace.requests) == [(0, 800, 300)]


def test_one_row_with_more_cached_than_prompt_tokens_changes_no_other(read):
    trace = read("prompt_tokens,cached_tokens,output_tokens\n100,90,1\n200,190,1\n30,32,1")
    assert [each.prompt_tokens for each in trace.requests] == [100, 200, 62]


def test_one_row_with_a_count_or_a_time_does_not_drop_the_rest(read):
    rows = [{"prompt": "abcd", "completion": "abcdefgh"}] * 5
    trace = read(json_lines(*rows, rows[0] | {"output_tokens": 7, "timestamp": START_S}))
    assert triples(trace.requests) == [(0, 1, 2)] * 5 + [(0, 1, 7)]
