import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.scheduling.engine.calibration import Capacity
from gateway.scheduling.engine.kv import KvLine, peak_tokens
from gateway.scheduling.engine.state import EngineState
from gateway.scheduling.job import Forecast
from tests.gateway.scheduling.build import UNCERTAIN, holding, job, new_engine, prefix

running = st.lists(
    st.tuples(st.integers(1, 50), st.integers(1, 3), st.integers(1, 30)), min_size=1, max_size=8
)


def replayed_peak(requests):
    return max(
        sum(held + sequences * step for held, sequences, left in requests if step <= left)
        for step in range(1, 31)
    )


@given(running, st.integers(0, 10**6))
def test_the_peak_matches_a_step_by_step_replay(requests, step):
    assert peak_tokens([KvLine.at(step, *each) for each in requests], step) == replayed_peak(
        requests
    )


@given(running, st.integers(1, 50), st.integers(1, 30), st.integers(-1, 1))
def test_a_job_fits_exactly_when_the_replay_stays_within_the_budget(others, prompt, output, slack):
    budget = replayed_peak([*others, (prompt, 1, output)]) + slack
    jobs = [job(held, left, sequences=count) for held, count, left in others]
    engine = holding(*jobs, kv_tokens=budget, context_tokens=1000)
    assert engine.fits(job(prompt, output)) == (slack >= 0)


def test_an_idle_engine_takes_anything_and_then_nothing_beside_it():
    engine, huge = new_engine(), job(5000)
    assert engine.fits(huge)
    engine.start(huge)
    assert not engine.fits(job(1, 1))


def test_a_large_max_tokens_is_not_reserved():
    generous = {"max_output": 100_000, "stated_max_output": 100_000}
    assert holding(job(10, UNCERTAIN, **generous)).fits(job(10, UNCERTAIN, **generous))


def test_a_hard_budget_reserves_max_tokens_or_an_eighth_of_the_context():
    engine = holding(job(100, 1, stated_max_output=300), overflow_is_fatal=True, context_tokens=700)
    assert engine.kv.used_tokens == 400
    assert engine.fits(job(100, 1, stated_max_output=500))
    assert not engine.fits(job(100, 1, stated_max_output=501))
    assert engine.fits(job(512, 1)) and not engine.fits(job(513, 1))
    engine.advance(10**6)
    assert engine.kv.used_tokens == 400


def test_output_taken_up_front_stops_at_the_engines_chunk():
    jobs = job(10, 1, stated_max_output=50), job(10, 1)
    assert holding(*jobs, kv_tokens=9000, up_front_tokens=1024).kv.used_tokens == 60 + 1034


def test_requests_round_up_to_blocks():
    engine = holding(*(job(10, 10) for _ in range(6)), kv_tokens=7 * 128, block_tokens=128)
    assert engine.fits(job(100, 28))
    assert not engine.fits(job(100, 29))


def test_sequences_are_capped():
    engine = holding(job(1, 1, sequences=3), max_sequences=4)
    assert engine.fits(job(1, 1))
    assert not engine.fits(job(1, 1, sequences=2))


def test_prompts_wait_outside_until_those_inside_have_their_first_token():
    first = job(3000)
    engine = holding(first, kv_tokens=20_000)
    assert not engine.fits(job(3000))
    first.progress.tokens = 1
    assert engine.fits(job(3000))


def test_a_shared_prefix_counts_once_until_its_last_holder_leaves():
    jobs = [job(320, prefix=prefix(1, 2, 3)), job(330, prefix=prefix(1, 2, 3))]
    jobs.append(job(250, prefix=prefix(1, 9)))
    engine = holding(*jobs, prefix_caching=True)
    assert engine.kv.used_tokens == 320 + 30 + 150
    for leaving, left in zip(jobs, (330 + 150, 250, 0), strict=True):
        engine.finish(leaving)
        assert engine.kv.used_tokens == left
    assert engine.cache.match(job(400, prefix=prefix(1, 2, 7))) == (200, 0, 0)


def test_without_prefix_caching_each_copy_counts():
    assert holding(*(job(300, prefix=prefix(1, 2, 3)) for _ in range(2))).kv.used_tokens == 600


def test_a_job_that_outlives_its_estimate_gets_a_longer_one():
    long = job(10, UNCERTAIN)
    engine = holding(long, kv_tokens=50_000)
    assert engine.jobs[long].kv_line.end == 100
    long.progress.tokens = 100
    engine.advance(100)
    upper_quartile = 233
    assert engine.jobs[long].kv_line.end == pytest.approx(upper_quartile, abs=2)


@given(st.integers(0, 10**7), st.sampled_from([UNCERTAIN, Forecast.exact(1), Forecast.exact(50)]))
def test_a_new_estimate_is_always_beyond_what_was_produced(produced, forecast):
    assert forecast.median_after(produced) > produced


def test_an_unstreamed_job_advances_with_the_step_clock_but_not_for_ever():
    engine = holding(job(10, UNCERTAIN, streamed=False), kv_tokens=5000)
    engine.advance(50)
    assert engine.kv.used_tokens == pytest.approx(60, abs=0.1)
    engine.advance(10**6)
    assert engine.kv.used_tokens == 10 + 3 * UNCERTAIN.high


def test_the_step_time_is_measured_from_streams():
    engine, stream = EngineState("engine", Capacity(5000)), job(10, 900)
    engine.start(stream)
    for step in range(1, 100):
        stream.progress.tokens = step
        engine.advance(step * 0.2)
    assert engine.meter.step_s == pytest.approx(0.2)


def test_the_step_time_is_measured_from_unstreamed_answers():
    engine, whole = EngineState("engine", Capacity(5000)), job(10, streamed=False)
    engine.advance(1)
    engine.start(whole)
    engine.advance(3)
    engine.finish(whole, output_tokens=200)
    assert engine.meter.step_s == pytest.approx(0.01)


def test_another_replicas_holdings_count_and_age():
    theirs, ours = holding(job(500, 100)), new_engine()
    ours.set_remote([(theirs.holdings(), 40)])
    assert (ours.kv.used_tokens, ours.kv.own_tokens) == (540, 0)
    assert ours.fits(job(340, 60))
    assert not ours.fits(job(341, 60))


@pytest.mark.parametrize(
    "capacity", [{}, {"size_unknown": True}, {"up_front_tokens": 64}, {"prefix_caching": True}]
)
def test_the_test_of_room_changes_nothing(capacity):
    engine = holding(first := job(400, prefix=prefix(1, 2)), job(300), **capacity)
    first.progress.tokens, first.progress.first_token_s = 1, 5
    before = pickle.dumps(engine)
    assert (
        len({engine.blocks(job(300, 100), waiting=1, spares_sessions=True) for _ in range(3)}) == 1
    )
    assert pickle.dumps(engine) == before
