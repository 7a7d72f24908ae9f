"""On a clock where a step, and a step of cost, each take one second."""

from gateway.scheduling.guard import TailGuard
from gateway.scheduling.policy import Measures
from gateway.scheduling.table import Table
from tests.gateway.scheduling.build import job


def reviewed(guard, jobs):
    """The positions of those in a burst that are due."""
    table = Table()
    for number, each in enumerate(jobs):
        each.number = number
        table.add(each, Measures(0, 0, 0))
    return guard.review(table, now_s=0, cost_s=1, step_s=1).tolist()


def due_among_twenty(long_answers):
    jobs = [job(1, 2000 if row in long_answers else 10, cost_steps=100) for row in range(20)]
    return reviewed(TailGuard(1.1), jobs)


def test_a_long_answer_that_can_still_start_in_time_makes_no_older_job_due():
    assert due_among_twenty(long_answers=[15]) == []


def test_long_answers_are_due_before_their_wait_alone_would_make_them():
    assert due_among_twenty(long_answers=range(5, 20)) == list(range(5, 17))


def test_a_job_is_cheap_only_beside_much_dearer_ones():
    def affords(cost_steps, others_steps):
        guard = TailGuard(1.1)
        reviewed(guard, [job(1, cost_steps=others_steps)])
        guard.earn(steps=10_000, engines=1)
        return guard.affords(job(1, cost_steps=cost_steps))

    assert (affords(2, 3), affords(2, 9), affords(200, 900)) == (False, True, True)


def test_cheap_jobs_get_a_quarter_of_the_engines():
    guard, cheap, passed = TailGuard(1.1), job(1, cost_steps=1), 0
    reviewed(guard, [job(1, cost_steps=30)])
    for _ in range(1000):
        guard.earn(steps=1, engines=2)
        if guard.affords(cheap):
            guard.spend(cheap)
            passed += 1
    assert passed == 497
