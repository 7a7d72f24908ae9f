import pytest

from gateway.scheduling.engine.calibration import Calibration, Capacity, Report, Sent
from tests.gateway.scheduling.build import holding, job


def told(reports, **capacity):
    """A view with five running requests of 100 tokens each."""
    jobs = [job(99, 1) for _ in range(5)]
    engine = holding(*jobs, **capacity)
    for each in jobs:
        each.progress.tokens = 1
    for now_s, report in enumerate(reports, start=1):
        engine.observe(report, now_s / 1000)
    return engine


def live(running, waiting, usage, **more):
    return [Report(running, waiting, usage, **more)] * 5


def test_an_emptier_cache_gives_more_room_unless_the_budget_is_hard_or_the_operators():
    assert told(live(5, 0, 0.01)).budget_tokens == pytest.approx(50_000, rel=0.06)
    assert told(live(5, 0, 0.01), overflow_is_fatal=True).budget_tokens == 1000
    assert told(live(5, 0, 0.01), is_configured=True).budget_tokens == 1000


def test_a_fuller_cache_takes_room_away_only_while_requests_queue():
    """Some gauges count idle cached blocks too."""
    assert told(live(5, 0, 1.0)).budget_tokens == 1000
    assert told(live(4, 1, 1.0)).budget_tokens == pytest.approx(400, abs=5)


def test_a_long_prompt_that_is_being_computed_is_no_sign_of_room_or_of_slots():
    memory, sent = Calibration(Capacity(1000)), [Sent(1, 100, True), Sent(1, 700, False)]
    for usage in (0.2, 0.3, 0.4, 0.5):
        memory.observe(Report(2, 1, usage), [*sent, Sent(1, 100, False)], 0)
    assert (memory.budget_tokens, memory.slots) == (1000, None)


def test_an_engine_that_queues_with_a_roomy_cache_reveals_its_slots():
    plateau = live(3, 2, 0.06)
    assert told(plateau[:1], kv_tokens=5000).fits(job(1))
    assert not told(plateau, kv_tokens=5000).fits(job(1))
    assert not told([*plateau, Report(2, 0, 0.04)], kv_tokens=5000).fits(job(1))
    assert told([*plateau, Report(5, 0, 0.1)], kv_tokens=5000).fits(job(1))
    assert told([*plateau, *[Report(0, 0, 0)] * 16], kv_tokens=5000).fits(job(1))


def test_requests_that_wait_for_an_adapter_reveal_no_slots():
    assert told(live(3, 0, 0.06, deferred=2), kv_tokens=5000).fits(job(1))


@pytest.mark.parametrize(("caching", "tokens"), [(True, 100), (False, 800)])
def test_choices_share_their_prompt_only_through_a_prefix_cache(caching, tokens):
    engine = holding(job(100, sequences=8, choices=8), prefix_caching=caching)
    assert engine.kv.used_tokens == tokens


def test_a_queue_behind_a_large_request_reveals_no_slots():
    """An engine may have put any of those that wait first, as after a preemption."""
    sent = [Sent(1, tokens, n < 5) for n, tokens in enumerate([100] * 6 + [600])]
    memory = Calibration(Capacity(1000))
    for report in live(5, 2, 0.5):
        memory.observe(report, sent, 0)
    assert memory.slots is None


def test_one_report_alone_changes_nothing():
    assert told([Report(5, 0, 0.01), Report(5, 0, 0.5), Report(4, 1, 1.0)]).budget_tokens == 1000
