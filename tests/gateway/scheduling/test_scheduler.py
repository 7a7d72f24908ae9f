import ast
import math
from pathlib import Path

import pytest

import gateway.scheduling
from gateway.scheduling.backlog import Backlog
from gateway.scheduling.claims import Claim, ClaimKind
from gateway.scheduling.job import Forecast, JobState, Wait
from gateway.scheduling.policy import POLICIES, SOLVERS, Policy
from gateway.scheduling.scheduler import Scheduler
from tests.gateway.scheduling.build import admit, holding, job, new_engine, prefix, scheduler


def test_the_core_imports_no_io_and_no_clock():
    allowed = {"__future__", "collections", "dataclasses", "enum", "functools", "itertools"}
    allowed |= {"math", "numpy", "statistics", "typing", "bisect", "hashlib", "operator"}
    allowed |= {"heapq"}
    for path in Path(gateway.scheduling.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            names = [each.name for each in node.names] if isinstance(node, ast.Import) else []
            names += [node.module] if isinstance(node, ast.ImportFrom) else []
            for name in names:
                assert name.startswith("gateway.scheduling") or name.split(".")[0] in allowed


def test_with_room_and_no_backlog_a_job_goes_at_once():
    made, (first, second, third) = scheduler(new_engine()), (job(600), job(600), job(5))
    for each in (first, second, third):
        made.submit(each, 0, at_once=True)
    assert [bool(each.state.engine) for each in (first, second, third)] == [True, False, False]


@pytest.mark.parametrize(
    ("name", "expected"),
    [("fcfs", "abcd"), ("mc-sf", "bacd"), ("total-size", "cdab"), ("kv-time", "cbda")],
)
def test_each_keyed_policy_has_its_order(name, expected):
    jobs = dict(zip("abcd", (job(300, 20), job(400, 2), job(5, 30), job(5, 70)), strict=True))
    made = scheduler(new_engine(), name=name, as_printed=True, tail_guard=None)
    assert admit(made, jobs.values()) == [jobs[key] for key in expected]


@pytest.mark.parametrize(("slots", "first"), [(1024, 0), (4, 1)])
def test_where_slots_are_scarce_a_short_answer_beats_a_short_prompt(slots, first):
    jobs = job(10, 200), job(1000, 20)
    assert admit(scheduler(new_engine(100_000, max_sequences=slots)), jobs)[0] is jobs[first]


def test_sorted_g_puts_weight_on_the_prompt():
    def first(alpha):
        jobs = job(300, 2), job(5, 30)
        return jobs.index(
            admit(scheduler(new_engine(), name="sorted-g", prefill_weight=alpha), jobs)[0]
        )

    assert (first(0), first(1)) == (0, 1)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", [each for each in POLICIES if each != "fcfs"])
def test_a_backlog_of_documents_does_not_hide_a_short_question(name, solver):
    question = job(10, 5)
    jobs = [*(job(900, 50) for _ in range(700)), question]
    assert admit(scheduler(new_engine(), name=name, solver=solver), jobs)[0] is question


def test_admission_stops_at_the_first_misfit():
    jobs = job(600), job(600), job(5)
    assert admit(scheduler(new_engine(), name="fcfs"), jobs) == [jobs[0]]


def test_an_arrival_is_appended_until_the_plan_is_ten_steps_old():
    made, question = scheduler(new_engine()), job(10)
    admit(made, [job(600, 100) for _ in range(10)])
    assert admit(made, [question], now_s=9) == []
    assert admit(made, now_s=10) == [question]


def test_arrivals_that_reach_half_of_the_backlog_bring_the_replan_forward():
    made = scheduler(new_engine())
    admit(made, [job(600, 100) for _ in range(10)])
    assert admit(made, [job(10) for _ in range(4)], now_s=1) == []
    assert len(admit(made, [job(10)], now_s=1)) == 5


def test_a_job_that_is_put_back_keeps_its_place():
    made, jobs = scheduler(new_engine(), name="fcfs"), [job(600) for _ in range(200)]
    admit(made, jobs[:3])
    admit(made, jobs[3:], now_s=20)
    made.requeue(jobs[0], 21)
    assert admit(made, now_s=21) == [jobs[0]]


def test_a_cancelled_job_is_never_admitted():
    made, jobs = scheduler(new_engine()), [job(600) for _ in range(3)]
    admit(made, jobs)
    made.finish(jobs[1], 1)
    made.finish(jobs[0], 1, output_tokens=10)
    assert (admit(made, now_s=1), made.waiting) == ([jobs[2]], 0)


def test_waiting_jobs_get_new_forecasts_as_answers_come():
    made, running = scheduler(new_engine()), job(900)
    admit(made, [running])
    seems_short = job(600, 5, reforecast=lambda: learned)
    learned, other = seems_short.forecast, job(600, 50)
    admit(made, [seems_short, other])
    learned = Forecast.exact(300)
    made.finish(running, 10, output_tokens=10)
    assert admit(made, now_s=10) == [other]


def test_a_higher_class_goes_first_and_keeps_the_engine_for_itself():
    made, running = scheduler(new_engine()), job(600)
    admit(made, [running])
    urgent, small = job(600, priority=0), job(5, priority=1)
    assert admit(made, [small, urgent]) == []
    made.finish(running, 1)
    assert admit(made, now_s=1) == [urgent, small]


def test_a_full_model_does_not_block_another():
    made, other = Scheduler(Policy()), job(900, model="other")
    made.set_engines({"m": [holding(job(900))], "other": [new_engine()]}, 0)
    assert admit(made, [job(200), other]) == [other]


@pytest.mark.parametrize("others", [[], [holding(job(1000))]], ids=["one pool", "two pools"])
def test_models_on_one_engine_share_its_budget_by_rank(others):
    made, engine, small = Scheduler(Policy()), new_engine(), job(500, model="adapter")
    made.set_engines({"m": [engine, *others], "adapter": [engine]}, 0)
    assert admit(made, [job(900), small]) == [small]


def test_a_round_tries_as_few_jobs_over_many_adapters_as_over_one_model(monkeypatch):
    made, engine, tried = Scheduler(Policy()), holding(job(1000)), []
    made.set_engines({str(number): [engine] for number in range(500)}, 0)
    monkeypatch.setattr(Backlog, "reprice", lambda _, each: tried.append(each))
    for number in range(1000):
        made.submit(job(100, model=str(number % 500)), 0)
    tried.clear()
    assert (admit(made), len(tried)) == ([], 1)


def test_many_pools_that_wait_are_looked_at_less_often():
    def wake_at_s(pools):
        made = Scheduler(Policy())
        made.set_engines({str(number): [holding(job(1000))] for number in range(pools)}, 0)
        admit(made, [job(100, model=str(number)) for number in range(pools)])
        return made.step(0).wake_at_s

    assert [wake_at_s(pools) for pools in (0, 1, 200)] == [math.inf, 0.05, 0.4]


def test_an_adapters_jobs_follow_it_to_other_engines_and_back():
    made, full, free = Scheduler(Policy()), holding(job(1000)), new_engine()
    made.set_engines({"m": [full], "adapter": [full]}, 0)
    base, first, second = job(600), job(600, model="adapter"), job(600, model="adapter")
    assert admit(made, [base, first, second]) == []
    made.set_engines({"m": [full], "adapter": [free]}, 1)
    assert (admit(made, now_s=1), first.state.engine) == ([first], free.name)
    made.set_engines({"m": [free], "adapter": [free]}, 2)
    made.finish(first, 2, 10)
    assert (admit(made, now_s=2), made.waiting_jobs()) == ([base], [second])


def test_one_round_starts_a_bounded_number_of_jobs_and_the_next_comes_soon():
    made = scheduler(new_engine(1 << 26, max_sequences=1 << 26, size_unknown=True))
    assert len(admit(made, [job(10, streamed=False) for _ in range(600)])) == 256
    started, _, _, wake_at_s = made.step(0)
    assert (len(started), wake_at_s) == (256, 0.005)


def test_load_spreads_by_each_engines_size():
    small, large = new_engine(1000), new_engine(3000)
    admit(scheduler(small, large, name="fcfs"), [job(90) for _ in range(20)])
    assert (len(small.jobs), len(large.jobs)) == (5, 15)


def test_a_job_waits_for_the_engine_that_is_large_enough_while_the_others_work_on():
    small, large = new_engine(1000), holding(job(2500), kv_tokens=3000)
    big, little = job(2000), job(10)
    assert admit(scheduler(small, large, name="fcfs"), [big, little]) == [little]
    assert little.state.engine == small.name


def test_a_prefix_draws_jobs_to_its_engine_without_piling_them_on():
    warm, cold = (new_engine(10_000, prefix_caching=True) for _ in range(2))
    made, jobs = scheduler(warm, cold), [job(300, prefix=prefix(1, 2)) for _ in range(30)]
    admit(made, jobs[:2])
    assert (len(warm.jobs), len(cold.jobs)) == (2, 0)
    admit(made, jobs[2:])
    assert len(warm.jobs) == pytest.approx(15, abs=1)


def test_a_retry_avoids_the_engine_that_failed_unless_it_is_the_only_one():
    failed, busy = new_engine(), holding(job(500))
    for engines in ([failed, busy], [failed]):
        retried = job(10, state=JobState(failed_on=failed.name))
        assert admit(scheduler(*engines), [retried])[0].state.engine == engines[-1].name


def test_a_better_job_on_another_replica_goes_first_but_an_equal_one_does_not():
    made, ours = scheduler(engine := new_engine(), tail_guard=None), job(500, 100)
    made.claims.remote = {engine.name: Claim(0, ClaimKind.AGED_RANK, 1.0)}
    assert admit(made, [ours]) == []
    made.claims.remote = dict(made.claims.local)
    assert admit(made) == [ours]


def test_another_replicas_claim_on_one_engine_leaves_the_others_free():
    made, ours = scheduler(claimed := new_engine(), free := new_engine(500)), job(100, priority=1)
    made.claims.remote = {claimed.name: Claim(0, ClaimKind.AGED_RANK, 1.0)}
    assert admit(made, [ours]) == [ours]
    assert ours.state.engine == free.name


def test_an_earlier_releases_claim_by_age_is_compared_by_age():
    made, ours = scheduler(engine := new_engine()), job(100)
    made.claims.remote = {engine.name: Claim(0, ClaimKind.AGE, -30.0)}
    assert admit(made, [ours]) == admit(made, now_s=13) == []
    assert admit(made, now_s=14) == [ours]


def test_a_lower_class_takes_no_engine_that_a_higher_one_waits_for():
    made = scheduler(holding(job(600)), holding(job(600)))
    high, low = job(600), job(5, priority=1)
    assert admit(made, [high, low]) == []
    assert (high.state.held_by, low.state.held_by) == (Wait.MEMORY, Wait.ORDER)


@pytest.mark.parametrize("other", [{"model": "other"}, {"priority": 1}])
def test_a_backlog_of_another_model_or_a_lower_class_leaves_the_fast_path_on(other):
    made, question = Scheduler(Policy()), job(5)
    made.set_engines({"m": [holding(job(600))], "other": [holding(job(600))]}, 0)
    admit(made, [job(600, **other) for _ in range(20)])
    made.submit(question, 0, at_once=True)
    assert question.state.engine


def test_a_large_fleet_is_filled_evenly_though_a_job_prices_few_engines():
    engines = [new_engine() for _ in range(64)]
    made = scheduler(*engines)
    for _ in range(640):
        made.submit(job(50), 0, at_once=True)
    assert {len(each.jobs) for each in engines} <= set(range(8, 13))
    assert len(made.pools["m"].placement.shortlist(job(50))) == 8


def test_in_a_large_fleet_a_job_finds_its_prefix_and_the_one_engine_that_suits_it():
    engines = [new_engine(10_000, prefix_caching=True) for _ in range(64)]
    made = scheduler(*engines, large := new_engine(50_000))
    first, second = (job(5000, prefix=prefix(*range(49), last)) for last in (-1, -2))
    admit(made, [first])
    admit(made, [second, huge := job(40_000)])
    assert (second.state.engine, huge.state.engine) == (first.state.engine, large.name)


def test_max_tokens_counts_against_an_engines_context():
    short, long = new_engine(10_000, context_tokens=512), holding(job(500), context_tokens=4096)
    (started,) = admit(scheduler(short, long), [job(10, stated_max_output=2048)])
    assert started.state.engine == long.name


def test_a_system_prompt_that_one_engine_has_leaves_no_engine_idle():
    engines = [new_engine(100_000, prefix_caching=True) for _ in range(3)]
    made = scheduler(*engines)
    for number in range(40):
        made.submit(each := job(6100, 40, prefix=prefix(*range(60), -1 - number)), 0, at_once=True)
        each.progress.tokens = 1
    assert min(len(each.jobs) for each in engines) >= 8


def test_another_replicas_work_does_not_make_the_backlog_here_seem_to_move():
    def pace(jobs_elsewhere):
        made = scheduler(engine := new_engine(1000))
        admit(made, [job(800, 100) for _ in range(5)])
        made.step(100)
        for _ in range(jobs_elsewhere):
            made.remote_finished(job(800, 100), engine.name, 100, now_s=100, age_s=0)
        (tenant,) = made.pools["m"].classes[0].waiting.values()
        return tenant.backlog.seconds_per_cost

    assert pace(20) == pytest.approx(pace(0))


def test_a_min_evicts_the_smallest_unseen_estimate_a_bounded_number_of_times():
    engine = new_engine(700, optimistic=True)
    made = scheduler(engine, name="sorted-f-amin")
    seen, smallest, larger = job(200, 1), job(200, 20), job(200, 60)
    admit(made, [seen, smallest, larger])
    admit(made, now_s=1)
    seen.progress.seen, seen.progress.tokens, smallest.progress.tokens, larger.progress.tokens = (
        True,
        30,
        40,
        40,
    )
    smallest.state.preemptions = larger.state.preemptions = 2
    assert made.step(40).preempt == []
    smallest.state.preemptions = larger.state.preemptions = 1
    assert made.step(40).preempt == [smallest]
    assert (smallest.state.preempted_tokens, made.waiting) == (40, 1)


@pytest.mark.parametrize("background", [False, True])
def test_an_engine_that_was_slow_gets_a_job_soon_and_is_then_known_to_be_quick(background):
    quick, slow = (new_engine(100_000, terms=None) for _ in range(2))
    for now_s in range(40, 4000, 40):
        slow.start(each := job(10, 100, streamed=False))
        slow.advance(now_s)
        slow.finish(each, 100)
    made = scheduler(quick, slow, tpot_goal_s=0.1)

    def engine_at(now_s):
        made.finish(*admit(made, [job(10, pinned_engine=quick.name)], now_s), now_s)
        (each,) = admit(
            made, [job(10, 100, streamed=False, background=background, priority=background)], now_s
        )
        engine = made.engine_of(each)
        made.finish(each, now_s + 2, 100)
        return engine

    assert [engine_at(now_s) for now_s in (3961, 3965, 3975)] == [quick, quick, slow]
    assert slow.meter.step_s == pytest.approx(0.02)
    assert slow.step_model.terms.base_s < 0.04


@pytest.mark.parametrize(("share", "engines_used"), [(1 / 2, 1), (1, 4)])
def test_only_while_redis_is_down_is_a_new_session_placed_by_its_hash(share, engines_used):
    engines = [new_engine(10_000) for _ in range(4)]
    for each in engines:
        each.share = share
    made = scheduler(*engines)
    made.sessions.chance_of_return = lambda _: 1
    started = admit(made, [job(100, opening=7) for _ in range(4)])
    assert len({each.state.engine for each in started}) == engines_used


def test_a_job_that_finds_no_room_at_arrival_or_yields_to_a_replica_has_its_reason():
    made, large, small = scheduler(engine := holding(job(600))), job(600), job(5)
    made.submit(large, 0, at_once=True)
    made.finish(large, 0)
    made.claims.remote = {engine.name: Claim(0, ClaimKind.TENANT_BEHIND, -1.0)}
    admit(made, [small])
    assert (large.state.held_by, small.state.held_by) == (Wait.MEMORY, Wait.ORDER)


def test_a_job_that_hangs_up_while_it_is_held_is_forgotten():
    made, held = scheduler(holding(job(900))), job(600)
    admit(made, [held])
    made.finish(held, 1)
    assert not made.pools["m"]._up_to_date
