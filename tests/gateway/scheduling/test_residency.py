"""Sessions that outgrow a simulated engine's cache."""

from dataclasses import replace

import pytest

from gateway.scheduling.admission import evicted_session_tokens
from gateway.scheduling.job import JobState, Wait
from gateway.scheduling.policy import Policy
from loadgen.engine.model import EngineSpec
from loadgen.request import Request
from loadgen.results import summarize
from loadgen.simulator.arms import Setup
from tests.gateway.scheduling.build import ONE_SECOND, holding, job, new_engine, prefix

SETUP = Setup(EngineSpec(), Policy())
SESSIONS = [
    Request(number / 2, 2000 + 40 * turn, 10, session=str(number), pause_s=3.0 if turn else None)
    for number in range(24)
    for turn in range(12)
]


def test_fewer_at_a_time_stay_cached_and_all_end_sooner():
    ours, bare = (summarize(SETUP.run(arm, SESSIONS)) for arm in ("sorted-f", "bare"))
    assert ours["completed"] == len(SESSIONS)
    assert ours["cache_hit_rate"] > 0.5 > 0.3 > bare["cache_hit_rate"]
    assert ours["latency"]["mean"] < bare["latency"]["mean"] / 1.4
    assert ours["drain_s"] < bare["drain_s"] / 1.15


def test_a_question_never_waits_for_a_sessions_place():
    questions = [Request(20 + 5 * number, 50, 5) for number in range(10)]
    records = SETUP.run("sorted-f", SESSIONS + questions).records
    assert max(each.queue_s for each in records[-10:]) < 3
    assert max(each.queue_s for each in records[:-10]) > 20


@pytest.mark.parametrize(("miss", "wait"), [(1, Wait.SESSIONS), (0.05, None)])
def test_where_a_miss_is_cheap_a_newcomer_takes_a_residents_place(miss, wait):
    engine = new_engine(terms=ONE_SECOND._replace(miss=miss), prefix_caching=True)
    turn = job(800, prefix=prefix(*range(8)), state=JobState(history_tokens=700))
    for now_s in range(5, 55, 5):
        engine.start(turn)
        engine.advance(now_s)
        engine.finish(turn, 10, lease_s=60)
    newcomer = replace(turn, prefix=prefix(*range(10, 18)), state=JobState())
    assert engine.blocks(newcomer, spares_sessions=True) == wait


@pytest.mark.parametrize(("history", "evicted"), [(0, 0), (100, 50)])
def test_a_session_whose_turn_is_running_counts_as_active(history, evicted):
    running = job(200, prefix=prefix(1, 2), state=JobState(history_tokens=history))
    engine = holding(running, prefix_caching=True)
    # A newcomer also leaves a tenth of the cache free.
    assert evicted_session_tokens(job(750), engine) == pytest.approx(evicted, abs=10)
    assert evicted_session_tokens(job(600), engine) == 0
