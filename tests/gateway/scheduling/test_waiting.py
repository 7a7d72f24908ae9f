"""Aging and deadlines, on an engine that runs one job at a time."""

import math
import random

import pytest

from gateway.scheduling.aging import MAX_AGING_STEPS, Arrivals
from gateway.scheduling.policy import POLICIES, SOLVERS
from tests.gateway.scheduling.build import admit, job, new_engine, scheduler


def one_at_a_time(**policy):
    return scheduler(new_engine(100_000, max_sequences=1), **policy)


@pytest.fixture
def open_arrivals(monkeypatch):
    monkeypatch.setattr(Arrivals, "is_closed_loop", False)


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


def test_a_higher_guard_lets_more_cheap_jobs_pass(open_arrivals):
    def start_s(tail_guard):
        costly = job(10, 100)
        return serve(one_at_a_time(tail_guard=tail_guard), [costly, job(10, 10)], 3000)[costly]

    assert 0 < start_s(1.1) < start_s(2) < start_s(4)


def test_the_costliest_wait_little_longer_than_in_order_of_arrival_though_much_is_cheaper():
    def waits_s(**policy):
        rng, made, started, ends_s = random.Random(0), one_at_a_time(**policy), [], {}
        for now_s in range(20_000):
            if rng.random() < (0.05 if now_s < 4000 else 0.02):
                made.submit(job(10, rng.choice([10, 20, 40, 80])), now_s)
            if ended := ends_s.pop(now_s, None):
                made.finish(ended, now_s, ended.forecast.median)
            for each in made.step(now_s).start:
                ends_s[now_s + each.forecast.median] = each
                started.append(now_s - each.state.arrival_s)
        return started

    ours, in_order = waits_s(), waits_s(name="fcfs")
    assert max(ours) < 1.3 * max(in_order)
    assert sum(ours) < 0.8 * sum(in_order)


def test_a_turn_is_ranked_with_the_turns_that_will_follow_it():
    made = one_at_a_time()
    made.sessions.expected_turns = lambda each: 5 if each.session else 1
    turn, question = job(10, 10, session=1), job(10, 30)
    assert admit(made, [turn, question]) == [question]


@pytest.mark.parametrize(
    "policy",
    [{"name": each} for each in POLICIES] + [{"solver": each} for each in SOLVERS[2:]],
    ids=str,
)
def test_a_backlog_that_grows_without_end_starves_nobody(policy):
    made, costly = one_at_a_time(**policy), job(99_000, 200)

    def flood():
        return [] if costly.state.engine else [job(10, 200) for _ in range(3)]

    longest_s = 1000 + 3 * 1.1 * MAX_AGING_STEPS * math.log(99_200 / 210)
    assert costly in serve(made, [costly, *flood()], longest_s, flood)


def test_fixed_clients_are_served_in_order_of_arrival():
    rng = random.Random(0)

    def one():
        return [job(10, rng.choice([10, 100]))]

    started = list(serve(one_at_a_time(), [one()[0] for _ in range(20)], 5000, one))
    numbers = [each.state.number for each in started]
    assert numbers[:10] != sorted(numbers[:10])
    assert numbers[10:] == sorted(numbers[10:])


@pytest.mark.parametrize("load", [0.95, 1, 1.3])
def test_open_arrivals_seldom_pass_for_fixed_clients(load):
    rng, clients, mistakes = random.Random(0), Arrivals(), 0
    for _ in range(20_000):
        if rng.random() < load / (1 + load):
            clients.note_arrival(job(1), 1)
        else:
            clients.note_end()
        mistakes += clients.is_closed_loop
    assert mistakes < 400


def test_the_costliest_are_refused_so_that_the_most_end_in_time():
    made = one_at_a_time()
    costly = [job(10, 100, deadline_s=400) for _ in range(10)]
    cheap = [job(10, 10, deadline_s=400) for _ in range(10)]
    admit(made, costly + cheap)
    assert set(costly[4:]) <= set(made.step(0).refuse) <= set(costly[1:])


@pytest.mark.parametrize("seconds", [150, 400, 700, 1000])
def test_haste_gets_no_job_past_an_older_one_of_its_cost(seconds):
    older, hasty = [job(10, 100) for _ in range(5)], job(10, 100, deadline_s=seconds)
    started = serve(one_at_a_time(), [*older, hasty], 501, lambda: [job(10, 100)])
    assert list(started) == [*older, hasty]


def test_a_job_that_seems_too_slow_for_its_deadline_runs_if_there_is_room_and_else_is_refused():
    made = one_at_a_time()
    first, second = (job(10, 400, deadline_s=100) for _ in range(2))
    assert admit(made, [first, second]) == [first]
    assert made.step(0).refuse == [second]


@pytest.mark.parametrize(("deadline_s", "cheap_first"), [(3000, True), (100_000, False)])
def test_costs_do_not_fall_while_near_deadlines_bound_every_wait(deadline_s, cheap_first):
    made = one_at_a_time()
    (running,) = admit(made, [job(10, 100, deadline_s=deadline_s) for _ in range(10)])
    made.finish(running, 900, 100)
    cheap = job(10, 90, deadline_s=deadline_s)
    assert (admit(made, [cheap], 900) == [cheap]) is cheap_first


def test_bursts_that_each_wait_for_all_answers_are_no_closed_loop():
    clients = Arrivals()
    for _ in range(20):
        for _ in range(60):
            clients.note_arrival(job(1), 1)
        assert not clients.is_closed_loop
        for _ in range(60):
            clients.note_end()
