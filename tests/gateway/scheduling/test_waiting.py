"""The tail guard and deadlines, on an engine that runs one job at a time."""

import pytest

from gateway.scheduling.waiting.guard import LONGEST_WAIT_STEPS
from tests.gateway.scheduling.build import admit, job, ledger, scheduler


def one_at_a_time(**policy):
    return scheduler(ledger(100_000, max_sequences=1), **policy)


def serve(made, waiting, until_s, arrivals=lambda: [job(10, 10)]):
    """Each job that ends brings `arrivals`. Return every job with its start, in order."""
    started, now_s, (running,) = {}, 0, admit(made, waiting)
    while now_s < until_s:
        started[running] = now_s
        now_s += (tokens := running.forecast.median)
        made.finish(running, now_s, tokens)
        (running,) = admit(made, arrivals(), now_s)
    return started


def test_without_the_guard_cheap_jobs_starve_a_costly_one():
    costly = job(10, 100)
    assert costly not in serve(one_at_a_time(tail_guard=None), [costly, job(10, 10)], 5000)


def test_a_costly_job_goes_about_when_the_backlog_would_have_drained():
    costly = [job(10, 100) for _ in range(10)]
    started = serve(one_at_a_time(), [*costly, job(10, 10)], 2000)
    assert sorted(costly, key=started.__getitem__) == costly
    assert 900 < started[costly[-1]] < 1500


def test_cheap_jobs_keep_passing_while_others_are_overdue():
    costly = [job(10, 100) for _ in range(10)]
    order = list(serve(one_at_a_time(), [*costly, job(10, 10)], 2000))
    assert order.index(costly[-1]) - order.index(costly[-3]) > 2


def test_a_backlog_that_grows_without_end_starves_nobody():
    costly = job(10, 100)

    def flood():
        return [job(10, 10) for _ in range(5)]

    started = serve(one_at_a_time(), [costly, *flood()], LONGEST_WAIT_STEPS + 100, flood)
    assert costly in started


def test_the_costliest_are_refused_so_that_the_most_end_in_time():
    made = one_at_a_time()
    costly = [job(10, 100, deadline_s=400) for _ in range(10)]
    cheap = [job(10, 10, deadline_s=400) for _ in range(10)]
    admit(made, costly + cheap)
    assert set(costly[4:]) <= set(made.hopeless()) <= set(costly[1:])


def test_a_timeout_hint_is_never_a_reason_to_refuse():
    made = one_at_a_time()
    admit(made, [job(10, 100, timeout_hint_s=150) for _ in range(10)])
    assert made.hopeless() == []


@pytest.mark.parametrize("field", ["deadline_s", "timeout_hint_s"])
@pytest.mark.parametrize("seconds", [150, 400, 700, 1000])
def test_haste_gets_no_job_past_an_older_one_of_its_cost(field, seconds):
    older, hasty = [job(10, 100) for _ in range(5)], job(10, 100, **{field: seconds})
    started = serve(one_at_a_time(), [*older, hasty], 501, lambda: [job(10, 100)])
    assert list(started) == [*older, hasty]


@pytest.mark.parametrize(("output", "first"), [(40, 1), (60, 0)])
def test_of_two_jobs_that_cannot_share_an_engine_the_one_that_ends_sooner_goes(output, first):
    older, younger = job(950, 50), job(300, output)
    assert admit(scheduler(ledger()), [older, younger]) == [(older, younger)[first]]


def test_a_job_that_is_only_a_little_cheaper_passes_no_overdue_one():
    costly = [job(10, 100) for _ in range(10)]
    order = list(serve(one_at_a_time(), [*costly, job(10, 50)], 2500, lambda: [job(10, 50)]))
    assert order.index(costly[-1]) - order.index(costly[-3]) == 2
