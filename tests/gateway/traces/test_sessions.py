import json
from itertools import takewhile
from pathlib import Path

import pytest

from gateway.errors import UserError
from gateway.traces import read_trace
from gateway.traces.request import Observed
from tests.gateway.traces.samples import json_lines

LOG = Path(__file__).parent / "fixtures" / "request_log_v2.jsonl"
TRACELAB = (
    "session_id,arrival_time,round_idx,prefix_len,input_len,output_len,tool_wait_after_ms\n"
    "a,100,1,640,200,60,0\na,100,0,0,1000,50,400\nb,2100,0,0,800,70,300\nb,2100,1,870,100,80,0\n"
)


def turns(trace):
    return [(each.arrival_s, each.prompt_tokens, each.pause_s) for each in trace.requests]


def shared_tokens(first, second):
    pairs = zip(first.prefix_ids, second.prefix_ids, strict=False)
    return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs))) * first.prefix_block_tokens


def turn(session, prompt, **more):
    return {"session_id": session, "input_length": prompt, "output_length": 5, **more}


DELAYS = json_lines(
    turn("a", 100, timestamp=0),
    turn("b", 200, timestamp=1000),
    turn("a", 101, delay=4000),
    turn("b", 201, delay=500),
    turn("a", 102, delay=0),
)
OWN_CLOCKS = json_lines(
    *(
        turn(name, prompt + t, t_s=t)
        for t in (0, 10, 30)
        for name, prompt in (("a", 100), ("b", 200))
    )
)


def test_a_delay_follows_the_turn_before(read):
    trace = read(DELAYS)
    assert turns(trace) == [
        (0, 100, None),
        (1, 200, None),
        (1.5, 201, 0.5),
        (4, 101, 4),
        (4, 102, 0),
    ]
    assert (trace.format, trace.has_common_clock) == ("aiperf", True)


@pytest.mark.parametrize("session", ["session_id", "id"])
def test_tracelab_gives_whole_prompts_that_share_their_prefix(read, session):
    trace = read(TRACELAB.replace("session_id", session))
    assert turns(trace) == [(0, 1000, None), (0.4, 840, 0.4), (2, 800, None), (2.3, 970, 0.3)]
    a0, a1, b0, b1 = trace.requests
    assert [shared_tokens(*pair) for pair in ((a0, a1), (b0, b1), (a0, b0))] == [640, 800, 0]


def test_turns_that_only_have_their_sessions_time_still_follow_each_other(read):
    trace = read(TRACELAB, columns={"pause_after": ""})
    assert [each.pause_s for each in trace.requests] == [None, 0, None, 0]


def test_tracelabs_published_rounds_start_at_their_first_event(read):
    rounds = [
        {"session_id": "a", "round_index": at, "input_tokens_total": 900 + at, "output_tokens": 5}
        | {"prefix_tokens": 800, "newly_append_tokens": 100 + at}
        | {"timing_events": [{"timestamp": f"2026-06-01T10:0{at}:{s}Z"} for s in (10, 50 + at)]}
        for at in (0, 1)
    ]
    trace = read(json_lines(*rounds))
    assert (trace.format, turns(trace)) == ("tracelab", [(0, 900, None), (60, 901, None)])
    assert not [note for note in trace.notes if "look like tokens" in note]


def test_with_lengths_only_a_turn_extends_the_last_unless_it_is_shorter(read):
    content = json_lines(*(turn("a", prompt) for prompt in (320, 640, 160)))
    first, second, third = read(content).requests
    assert (shared_tokens(first, second), shared_tokens(second, third)) == (320, 0)
    assert not read(content, columns={"session": ""}).requests[1].prefix_ids


def test_sessions_that_all_start_at_zero_have_no_common_clock(read):
    trace = read(OWN_CLOCKS)
    assert not trace.has_common_clock
    assert [each.pause_s for each in trace.requests if each.session == "a"] == [None, 10, 20]
    with pytest.raises(UserError, match="no clock common to its sessions"):
        read(OWN_CLOCKS, window_s=(0, 5))


def test_a_pause_runs_from_the_end_of_a_turn_and_overlapping_turns_have_none(read):
    rows = [turn("a", 9, start_time_s=t, latency_ms=2000) for t in (10, 15, 16)]
    assert [each.pause_s for each in read(json_lines(*rows)).requests] == [None, 3, None]


def test_bailian_turns_join_through_their_parents(read):
    rows = [
        {"chat_id": own, "parent_chat_id": parent, "timestamp": own}
        | {"input_length": 9, "output_length": 1}
        for own, parent in ((1, -1), (2, -1), (3, 1), (4, 3))
    ]
    requests = read(json_lines(*rows)).requests
    assert [(each.session, each.pause_s) for each in requests] == [(s, None) for s in "1211"]


def test_weka_traces_keep_their_ids_apart_and_their_sub_agents(read):
    call = {"t": 0, "type": "s", "in": 130, "out": 5, "hash_ids": [1, 2], "api_time": 2.0}
    agent = {"t": 3, "type": "subagent", "requests": [call | {"t": 3, "in": 131}]}
    later = call | {"t": 9, "in": 132, "think_time": 4.0}
    traces = [
        {"id": "x", "block_size": 64, "requests": each} for each in ([call, agent, later], [call])
    ]
    trace = read("\n".join(json.dumps(each, indent=1) for each in traces))
    assert turns(trace) == [(0, 130, None), (0, 131, None), (0, 130, None), (9, 132, 4)]
    first, inner, other, last = trace.requests
    assert [shared_tokens(first, each) for each in (inner, other, last)] == [128, 0, 128]
    assert (first.session == last.session, first.session == inner.session) == (True, False)
    assert (trace.format, trace.has_common_clock) == ("weka", False)


def test_aiperf_turns_add_up(read):
    record = {"turns": [{"text": "x" * 40, "output_length": 5, "delay": ms} for ms in (0, 1500)]}
    assert turns(read(json_lines(record))) == [(0, 10, None), (1.5, 25, 1.5)]
    with pytest.raises(UserError, match="the output length 'inf'"):
        read(json_lines(record).replace(": 5", ": Infinity"))


def test_each_answer_in_sharegpt_is_a_turn_with_the_conversation_so_far(read):
    said = [("gpt", 4), ("human", 40), ("gpt", 80), ("human", 8), ("gpt", 12), ("human", 4)]
    chat = [{"from": who, "value": "x" * size} for who, size in said]
    trace = read(json.dumps([{"conversations": chat}, {"conversations": []}]))
    first, second = trace.requests
    assert (first.output_tokens, second.output_tokens, trace.skipped_rows) == (20, 3, 1)
    assert (second.messages[:2], len(second.messages)) == (first.messages, 4)
    assert (first.prompt_tokens, second.prompt_tokens) == (11, 33)
    assert (second.session, second.pause_s) == (first.session, 0)


def test_the_request_log_gives_back_tenants_sessions_and_prefixes():
    trace = read_trace(LOG)
    a, b, d, e, f = trace.requests
    assert [each.tenant for each in trace.requests] == ["search", "chat", "search", "chat", "chat"]
    assert [each.pause_s for each in trace.requests] == [None, None, 3, 4, None]
    assert (a.session, d.session, f.session) == ("q3Zk_8aB", "q3Zk_8aB", None)
    assert b.session == e.session != a.session
    assert [shared_tokens(*pair) for pair in ((a, b), (a, d), (b, e), (e, f))] == [64, 96, 112, 64]
    assert d.observed == Observed(0.25, 0.5, 2.0, "http://127.0.0.1:8000", 96)
    assert not [note for note in trace.notes if "look like tokens" in note]


def test_a_limit_takes_sessions_from_their_start(read):
    assert [each.prompt_tokens for each in read(DELAYS, limit=2).requests] == [100, 101]
    assert [each.prompt_tokens for each in read(OWN_CLOCKS, limit=4).requests] == [
        100,
        200,
        110,
        130,
    ]


def test_a_window_takes_the_sessions_that_start_in_it(read):
    assert turns(read(DELAYS, window_s=(0.5, 1.2))) == [(0, 200, None), (0.5, 201, 0.5)]
    assert turns(read(TRACELAB, window_s=(1, None))) == [(0, 800, None), (0.3, 970, 0.3)]


def test_the_public_sessions_read(data_dir):
    trace = read_trace(data_dir / "sessions/benchmark_agent_sessions.jsonl.gz")
    assert (len(trace.requests), trace.has_common_clock) == (1148, False)
    assert sum(each.pause_s is None for each in trace.requests) == 45
