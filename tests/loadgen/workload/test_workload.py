import argparse
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.errors import UserError
from loadgen.request import Request
from loadgen.workload.arrivals import at_rate, mean_rate_per_s, with_arrivals
from loadgen.workload.context import fit_to_context
from loadgen.workload.mix import paper_mix
from loadgen.workload.options import add_workload_arguments, load_workload
from loadgen.workload.text import chat_of
from loadgen.workload.turns import link_turns, openers
from tests.gateway.traces.samples import EXPECTED, VIDUR, triples


@pytest.fixture
def load(tmp_path, monkeypatch):
    (tmp_path / "traces").mkdir()
    (tmp_path / "traces/timed").write_text(VIDUR)
    (tmp_path / "lengths").write_text("input_len,output_len\n1,2\n3,4\n5,6\n")
    monkeypatch.chdir(tmp_path)
    parser = argparse.ArgumentParser()
    add_workload_arguments(parser)
    return lambda flags, **defaults: load_workload(parser.parse_args(flags.split()), **defaults)


def times(requests):
    return [request.arrival_s for request in requests]


@pytest.mark.parametrize(
    ("long_share", "means", "medians"),
    [(0, (41.84, 85.35), (12, 43)), (1, (2588, 291), (2730, 167))],
)
def test_the_mix_has_the_published_statistics(long_share, means, medians):
    lengths = np.array(triples(paper_mix(50_000, 0, long_share)))[:, 1:]
    assert lengths.mean(axis=0) == pytest.approx(means, rel=0.03)
    assert np.median(lengths, axis=0) == pytest.approx(medians, rel=0.03)
    assert lengths.min() >= 1
    assert lengths.sum(axis=1).max() <= 4096


def test_a_fifth_of_the_mix_is_long_and_spread_through_it(monkeypatch):
    monkeypatch.setattr("loadgen.workload.mix._CHAT_MAX_TOKENS", 1)
    is_long = [request.output_tokens > 1 for request in paper_mix(500, 3)]
    assert sum(is_long) == 100
    assert 35 < sum(is_long[:250]) < 65


def test_the_default_is_a_seeded_burst_of_the_mix(load):
    assert load("").requests == paper_mix(500, 0) != load("--seed 1").requests
    assert load("--rate 2 --requests 9").requests == with_arrivals(paper_mix(9, 0), 2, 0)


@pytest.mark.parametrize(("burstiness", "variation"), [(1, 1), (0.25, 2), (4, 0.5)])
def test_drawn_gaps_have_the_rate_and_the_burstiness(burstiness, variation):
    gaps_s = np.diff(times(with_arrivals([Request(0, 1, 1)] * 20_000, 5, 0, burstiness)))
    assert gaps_s.mean() == pytest.approx(0.2, rel=0.04)
    assert gaps_s.std() / gaps_s.mean() == pytest.approx(variation, rel=0.04)


def test_a_burst_cannot_be_scaled_to_a_rate():
    with pytest.raises(UserError, match="all arrive at once"):
        at_rate(paper_mix(2, 0), 1)


@pytest.mark.parametrize(
    ("flags", "expected_s"),
    [
        ("", [0, 1.5, 62.25]),
        ("--burst", [0, 0, 0]),
        ("--time-scale 2", [0, 3, 124.5]),
        ("--rate 2", [0, 1.5 / 62.25, 1]),
        ("--requests 2 --rate 4", [0, 0.25]),
        ("--requests 1 --rate 4", [0]),
        ("--time-window 1.5:", [0, 60.75]),
        ("--time-window :62.25", [0, 1.5]),
    ],
)
def test_a_traces_times_follow_the_flags(load, flags, expected_s):
    assert times(load(f"--trace traces/timed {flags}").requests) == pytest.approx(expected_s)


@pytest.mark.parametrize(
    ("flags", "shape"), [("--trace lengths", 1), ("--trace traces/timed --burstiness 0.5", 0.5)]
)
def test_arrivals_are_drawn_for_lengths_or_on_request(load, flags, shape):
    drawn = with_arrivals([Request(0, 1, 1)] * 3, 2, 7, shape)
    assert times(load(f"{flags} --rate 2 --seed 7").requests) == times(drawn)


def test_clipping_is_counted_and_the_flag_beats_the_callers_context(load, capsys):
    clipped = load("--trace traces/timed", max_context_tokens=1000)
    assert triples(clipped.requests) == [(0, 990, 10), (1.5, 30, 970), (62.25, 7, 3)]
    assert "clipped 2 of 3 requests" in capsys.readouterr().err
    whole = load("--trace traces/timed --max-context 9000", max_context_tokens=1000)
    assert triples(whole.requests) == EXPECTED


@given(st.integers(1, 50), st.integers(1, 50), st.integers(2, 50))
def test_a_fitted_request_loses_no_more_than_it_must(prompt, output, context):
    fitted = fit_to_context(Request(0, prompt, output), context)
    assert fitted.prompt_tokens + fitted.output_tokens == min(prompt + output, context)
    assert 1 <= fitted.prompt_tokens <= prompt
    assert 1 <= fitted.output_tokens <= output


def test_a_cut_prompt_keeps_its_leading_blocks_but_not_its_text():
    request = Request(0, 40, 3, (1, 2, 3), 16, [{"role": "user", "content": "x"}])
    assert fit_to_context(request, 20) == Request(0, 17, 3, (1, 2), 16)


def test_settings_are_json_and_hold_no_folder(load):
    workload = load("--trace traces/timed --time-window 1: --requests 5 --column time=arrived_at")
    assert json.loads(json.dumps(workload.settings, allow_nan=False)) == workload.settings
    assert (workload.settings["trace"], workload.settings["requests"]) == ("timed", 2)
    assert workload.notes == ["--requests is 5, but there are only 2"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--burstiness 2", "needs --rate"),
        ("--time-scale 2", "need --trace"),
        ("--requests 99999999999", "stops at"),
        ("--trace lengths --time-window 0:5", "no spread of arrival times"),
        ("--trace traces/timed --time-window 100:", "runs from 0 to 62.25 s"),
    ],
)
def test_flags_that_cannot_apply_are_refused(load, flags, cause):
    with pytest.raises(UserError, match=cause):
        load(flags)


@pytest.mark.parametrize(
    "flags",
    [
        "--rate 0",
        "--rate nan",
        "--rate 1 --burst",
        "--seed -1",
        "--time-window 5:1",
        "--column x=y",
    ],
)
def test_bad_values_are_refused_by_name(load, flags, capsys):
    with pytest.raises(SystemExit):
        load(flags)
    assert flags.split()[0] in capsys.readouterr().err.splitlines()[-1]


def test_a_rate_starts_sessions_and_each_keeps_its_turns_and_its_tenant(load):
    flags = "--workload agents --sessions 200 --rate 2 --max-pause 3 --tenant a=3 --tenant b"
    requests = load(flags).requests
    firsts = {each.session: each for each in openers(requests)}
    assert len(firsts) == 200
    assert mean_rate_per_s(requests) == pytest.approx(2, rel=0.2)
    assert all(each.pause_s is None for each in firsts.values())
    assert all(each.tenant == firsts[each.session].tenant for each in requests)
    assert 130 < sum(each.tenant == "a" for each in firsts.values()) < 170
    assert max(each.pause_s or 0 for each in requests) == 3


@pytest.mark.parametrize("name", ["agents", "conversations"])
def test_each_turn_sends_the_one_before_and_its_answer_again(load, name):
    turns = link_turns(load(f"--workload {name} --requests 40").requests)
    assert len(turns) == 40
    assert any(turn.extends for turn in turns)
    for turn in turns:
        messages = chat_of(turn)["messages"]
        assert messages[0] == chat_of(turns[0])["messages"][0] | {"role": "system"}
        assert sum(len(each["content"].split()) for each in messages) == turn.request.prompt_tokens
        if before := turn.extends:
            assert messages[:-2] == chat_of(before)["messages"]
            assert len(messages[-2]["content"].split()) == before.request.output_tokens
