"""Sessions that outgrow a simulated engine's cache."""

from dataclasses import replace

from gateway.scheduling.engine.cache import PrefixCache
from gateway.scheduling.engine.capacity import Capacity
from gateway.scheduling.engine.memory import Memory
from gateway.scheduling.engine.residency import Residency
from gateway.scheduling.engine.steptime import StepTime
from gateway.scheduling.job import JobState
from gateway.scheduling.policy import Policy
from loadgen.engine.model import EngineSpec
from loadgen.request import Request
from loadgen.results import summarize
from loadgen.simulator.arms import Setup
from tests.gateway.scheduling.build import ONE_SECOND, job, prefix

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


def test_where_a_miss_is_cheap_a_newcomer_takes_a_residents_place():
    def is_full(miss):
        cache, memory = PrefixCache(), Memory(Capacity(1000, prefix_caching=True))
        residency = Residency(cache, StepTime(ONE_SECOND._replace(miss=miss)))
        turn = job(800, prefix=prefix(*range(8)), state=JobState(history_tokens=700))
        for now_s in range(0, 50, 5):
            residency.note_turn(turn, memory, now_s)
        cache.hold(turn)
        cache.release(turn, 10, 60)
        newcomer = replace(turn, prefix=prefix(*range(10, 18)), state=JobState())
        return residency.would_evict_a_session(newcomer, memory, 1000, 50)

    assert (is_full(miss=1), is_full(miss=0.05)) == (True, False)
