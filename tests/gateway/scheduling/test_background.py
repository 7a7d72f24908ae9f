"""Background work takes what interactive jobs leave. A step's base time is one second."""

import pytest

from gateway.scheduling.engine.calibration import Report
from gateway.scheduling.engine.step_model import Terms
from gateway.scheduling.job import JobState, Wait
from tests.gateway.scheduling.build import admit, job, new_engine, prefix, scheduler

# Each running line adds a tenth of a second to a step.
TERMS = Terms(base_s=1, prefill_s=1e-9, pair_s=0, sequence_s=0.1, context_s=0)


def line(prompt_tokens=100, output=1000, **fields):
    return job(
        prompt_tokens, output, **{"priority": 3, "background": True, "streamed": False, **fields}
    )


def beside_chats(lines, **goals):
    """How many lines run on average while a chat comes every 30 s."""
    made, total = scheduler(engine := new_engine(1_000_000, terms=TERMS), **goals), 0
    ends_s = {}
    for now_s in range(3000):
        arrivals = [job(10, 30)] * (now_s % 30 == 0) + lines * (now_s == 0)
        for each in [each for each, end_s in ends_s.items() if end_s <= now_s]:
            made.finish(each, now_s, each.forecast.median)
            del ends_s[each]
        for each in admit(made, arrivals, now_s):
            ends_s[each], each.progress.tokens = now_s + each.forecast.median, each.streamed
        total += sum(each.priority > 0 for each in engine.jobs)
    return total / 3000


def test_with_no_interactive_traffic_it_gets_the_whole_engine():
    assert (
        len(admit(scheduler(new_engine(1_000_000, terms=TERMS)), [line() for _ in range(50)])) == 50
    )


def test_a_chat_that_still_runs_after_a_quiet_minute_keeps_its_protection():
    made = scheduler(new_engine(1_000_000, terms=TERMS))
    (chat,) = admit(made, [job(10, 5000)])
    assert len(admit(made, [line() for _ in range(50)], now_s=100)) == 1
    made.finish(chat, 101)
    assert len(admit(made, now_s=101)) == 49


def test_with_no_goals_it_adds_at_most_a_quarter_of_the_base_time():
    assert beside_chats([line() for _ in range(50)]) == pytest.approx(2.2, abs=0.4)


def test_a_goal_for_later_tokens_limits_all_that_runs():
    assert 3.5 < beside_chats([line() for _ in range(50)], tpot_goal_s=1.8) < 7


@pytest.mark.parametrize("goals", [{}, {"ttft_goal_s": 2}, {"tpot_goal_s": 1.8}])
def test_a_lower_interactive_class_is_never_paced_or_taken_back(goals):
    made = scheduler(new_engine(1_000_000, terms=TERMS), **goals)
    low = [line(priority=2, background=False) for _ in range(50)]
    assert len(admit(made, [job(10), *low])) == 51
    made.submit(job(999_000), 1)
    assert made.step(1)[:3] == ([], [], [])


def test_it_keeps_the_order_that_it_was_sent_in():
    lines = [line(900, 10), line(10, 10), line(500, 10)]
    assert admit(scheduler(new_engine(10_000, terms=TERMS)), lines) == lines


def test_a_chat_that_lacks_memory_gets_it_from_the_newest_line_that_nobody_has_seen():
    made, lines = scheduler(new_engine(1000)), [line(300, 10) for _ in range(3)]
    for now_s, each in enumerate(lines):
        admit(made, [each], now_s)
    lines[2].progress.seen = True
    made.submit(chat := job(300), 3)
    assert made.step(3)[:3] == ([], [], [lines[1]])
    assert admit(made, now_s=3) == [chat]


@pytest.mark.parametrize(("evictions", "is_taken_back"), [(1, True), (2, False)])
def test_a_line_is_taken_back_only_so_often(evictions, is_taken_back):
    made = scheduler(new_engine(1000))
    admit(made, [line(900, 10, state=JobState(preemptions=evictions))])
    made.submit(job(300), 1)
    assert bool(made.step(1).preempt) is is_taken_back


def test_a_long_prompt_is_taken_back_if_a_first_token_would_miss_its_goal():
    made, document = scheduler(new_engine(100_000), ttft_goal_s=5), line(10_000, 10)
    admit(made, [document])
    made.submit(job(10), 1)
    assert made.step(1).preempt == [document]


def test_it_does_not_evict_the_context_of_a_live_session():
    made = scheduler(engine := new_engine(1000, prefix_caching=True))
    made.finish(*admit(made, [turn := job(700, prefix=prefix(*range(7)))]), 10, 10)
    engine.start(turn)
    engine.finish(turn, 10, lease_s=30)
    assert admit(made, [big := line(600, 10)], 11) == []
    assert big.state.held_by == Wait.GOALS
    assert admit(made, now_s=41) == [big]


def test_a_line_waits_for_the_engine_with_its_prefix_as_long_as_computing_it_would_take():
    made = scheduler(*(new_engine(1300, prefix_caching=True) for _ in range(2)))
    first, second = (line(1200, 1, prefix=prefix(*range(10), last)) for last in (-1, -2))
    assert admit(made, [first, second]) == [first]
    assert admit(made, now_s=6) == [second]
    assert second.state.engine != first.state.engine


def test_chats_on_another_replica_count_as_traffic():
    made = scheduler(engine := new_engine(1_000_000, terms=TERMS))
    made.remote_finished(job(10), engine.name, 10, now_s=0, age_s=0)
    assert len(admit(made, [line() for _ in range(50)])) == 1


def test_lines_beside_chats_find_the_size_of_an_engine_that_states_none():
    engine = new_engine(1 << 26, terms=TERMS, up_front_tokens=1024, min_kv_tokens=4096)
    made, chat = scheduler(engine), job(2000, 1000)
    admit(made, [chat])
    chat.progress.tokens = 1
    assert admit(made, [waiting := line(2000)], 1) == []
    assert waiting.state.held_by == Wait.GOALS
    engine.observe(Report(1, 0), 2)
    assert admit(made, now_s=2) == [waiting]


@pytest.mark.parametrize(("output", "next_start_s"), [(20, 10), (100, 50), (200, 100)])
def test_the_pace_follows_the_real_length_of_an_answer(output, next_start_s):
    """A token takes 0.1 s, and background work may use a fifth of the time."""
    made = scheduler(engine := new_engine(1_000_000, terms=TERMS))
    made.finish(*admit(made, [job(10)]), 0, 10)
    made.finish(*admit(made, [line(10, 100)]), 1, output)
    assert engine.paced_until_s == pytest.approx(next_start_s)
