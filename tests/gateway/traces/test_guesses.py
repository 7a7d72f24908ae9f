"""The whole file decides; what it leaves open is said aloud or refused with advice that works."""

import json
import re
import shlex

import pytest

from gateway.errors import UserError
from loadgen.cli import main
from tests.gateway.traces.samples import EXPECTED, json_lines, triples


def hashed(*rows, **extra):
    return json_lines(
        *(
            {"timestamp": time, "input_length": prompt, "output_length": 1}
            | {"hash_ids": list(range(ids)), **extra}
            for time, prompt, ids in rows
        )
    )


@pytest.mark.parametrize(
    ("content", "block_tokens", "last_s"),
    [
        (hashed((0.5, 12, 1), (2000.5, 400, 1)), 512, 2),
        (hashed((0, 12, 1), (2000, 100, 6)), 16, 2000),
        (hashed((0, 512, 8), (2000, 700, 11)), 64, 2),
        (hashed((0, 90, 1), (2000, 100, 1), block_size=100), 100, 2),
        (hashed((0, 9000, 2), (2000, 30_000, 2)), 512, 2),
    ],
)
def test_all_rows_decide_the_block_size_and_the_unit(read, content, block_tokens, last_s):
    trace = read(content)
    last = trace.requests[-1]
    assert (last.prefix_block_tokens, last.arrival_s) == (block_tokens, last_s)
    assert "--time-unit" in trace.notes[0]


@pytest.mark.parametrize("per_s", [1, 10**3, 10**6, 10**9])
def test_unix_time_shows_its_unit(read, per_s):
    rows = "".join(f"{(1_767_600_000 + t) * per_s},1,1\n" for t in (0, 60))
    assert read("created,input_len,output_len\n" + rows).requests[1].arrival_s == 60


def test_a_start_time_goes_before_a_column_that_may_be_latencies(read):
    content = (
        "time_ms,startTime,input_len,output_len\n5,2026-01-05 10:00,1,1\n9,2026-01-05 10:01,1,1"
    )
    assert read(content).requests[1].arrival_s == 60


@pytest.mark.parametrize("name", ["response_time", "request_time", "latency_ms", "duration"])
def test_latencies_are_not_arrivals(read, name):
    assert read(f"{name},input_len,output_len\n5,1,1\n9,1,1").requests[1].arrival_s == 0


def test_unused_tokens_are_named_and_can_be_added(read):
    content = "input_tokens,output_tokens,thinking_tokens,total_tokens\n5,10,200,215"
    assert "look like tokens: 'thinking_tokens' (" in read(content).notes[-1]
    trace = read(content, columns={"output": "output_tokens+thinking_tokens"})
    assert triples(trace.requests) == [(0, 5, 210)]
    assert not [note for note in trace.notes if "look like" in note]


def test_a_chosen_prompt_column_is_taken_as_it_is(read):
    content = "input_tokens,cache_read_input_tokens,output_tokens\n5,900,1"
    trace = read(content, columns={"prompt": "input_tokens"})
    assert triples(trace.requests) == [(0, 5, 1)]
    assert "look like tokens: 'cache_read_input_tokens'" in trace.notes[-1]


def test_columns_reach_into_objects_lists_and_json_saved_as_text(read):
    records = [
        {"m": {"at": t}, "calls": [{"n": p}], "s": json.dumps({"o": o})} for t, p, o in EXPECTED
    ]
    columns = {"time": "m.at", "prompt": "calls.0.n", "output": "s.o"}
    assert triples(read(json_lines(*records), columns=columns).requests) == EXPECTED


def test_nan_is_a_missing_value(read):
    rows = [{"input_len": 1, "output_len": each} for each in (float("nan"), 2, float("nan"))]
    trace = read(json_lines(*rows))
    assert (len(trace.requests), trace.skipped_rows) == (1, 2)


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (json_lines({"prompt": "Name a river."}), "--column output=256"),
        (json_lines({"body": {"messages": [{"role": "user"}]}}), "--column output=256"),
        ("prompt,completion\n5,6", "--column prompt='prompt' --column output='completion'"),
        ("time,input_len,output_len\n" + "3,1,1\n1,1,1\n" * 3, "--column time='time'"),
        ("time,input_len,output_len\n" + "3,1,1\n1,1,1\n" * 3, "--column time=$"),
        (hashed((0, 1000, 10), (1, 5000, 50)), "--column hash_ids= "),
        (hashed((0, 1000, 10), (1, 5000, 50)), "--hash-block-tokens N"),
        ("error,input_len,output_len\n0.3,1,1", "--column status="),
        ("ts,input_len,output_len\n0,1,1\n60000000000,1,1", "--time-unit ns"),
    ],
)
def test_the_advice_of_a_refusal_works(tmp_path, capsys, content, advice):
    path = tmp_path / "trace"
    path.write_text(content)
    assert main(["inspect", str(path)]) == 2
    flags = re.search(advice, capsys.readouterr().err.strip())[0].replace(" N", " 100")
    assert main(["inspect", "--trace", str(path), *shlex.split(flags)]) == 0


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        ("version https://git-lfs.github.com/spec/v1\nsize 5\n", "Git LFS pointer"),
        ("\n<!DOCTYPE html>\n<html>", "web page"),
        (json_lines({"level": "info"}, {"a": {"tokens": 5}, "model": "m"}), "line 2: .*'a.tokens'"),
    ],
)
def test_a_refusal_names_what_the_file_is_or_has(read, content, kind):
    with pytest.raises(UserError, match=kind):
        read(content)


def test_a_report_of_daily_sums_is_not_taken_for_requests(read):
    with pytest.raises(UserError, match="line 2: this row is a sum over '40' requests"):
        read("date,api_requests,prompt_tokens,completion_tokens\n2026-01-05,40,9000,800")


def test_tenants_are_not_assumed_in_silence(read):
    content = "arrived_at,num_prefill_tokens,num_decode_tokens,client\n0,1,1,a"
    assert read(content).notes == ["tenants taken from 'client' (--column tenant= has none)"]
    assert read(content, columns={"tenant": ""}).requests[0].tenant is None


@pytest.mark.parametrize(
    "content",
    [
        "request_time,input_len,output_len\n2026-01-05 10:00,1,1\n,1,1\n2026-01-05 10:01,1,1",
        "time,logged,input_len,output_len\n1,2026-01-05 10:00,1,1\n2,2026-01-05 10:01,1,1",
        "end_time,epoch,input_len,output_len\n1767600009,1767600000,1,1\n1767600061,1767600060,1,1",
        json_lines(
            *(
                {
                    "born": "2020-01-01 00:00",
                    "id": 1767600000 + n,
                    "a": {"b": f"2026-01-05T10:0{n}"},
                }
                | {"input_len": 1, "output_len": 1}
                for n in (0, 1)
            )
        ),
    ],
)
def test_dates_under_an_unknown_name_are_taken_aloud(read, content):
    trace = read(content)
    assert trace.requests[1].arrival_s == 60
    assert "holds dates: read as arrivals (see --column time=)" in trace.notes[0]
    assert read(content, columns={"time": ""}).requests[1].arrival_s == 0


def test_a_choice_between_equal_counts_names_the_other(read):
    record = {"draft": {"input_len": 1, "output_len": 2}, "final": {"output_len": 3}}
    assert "look like tokens: 'final.output_len'" in read(json_lines(record)).notes[-1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("0.1,100,30\n0.2,200,40\n", "no header"),
        ("404: Not Found", "neither a table's header nor JSON"),
        ('[["Hello", 100, 30]]', "not a JSON object"),
    ],
)
def test_a_file_without_named_columns_gets_no_advice_to_name_one(read, content, cause):
    with pytest.raises(UserError, match=cause) as refusal:
        read(content)
    assert "--column" not in str(refusal.value)
