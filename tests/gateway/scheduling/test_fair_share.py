import random
from collections import Counter
from dataclasses import replace
from itertools import combinations

import pytest

from gateway.scheduling import fair_share
from gateway.scheduling.cost import CostModel
from gateway.scheduling.policy import POLICIES, Policy
from loadgen.engine.model import EngineSpec
from loadgen.request import Request
from loadgen.simulator.bare import BARE
from loadgen.simulator.jobs import Gateway, Jobs
from loadgen.simulator.run import simulate
from tests.gateway.scheduling.build import admit, job, new_engine, scheduler


def random_run(seed, exact):
    """Return each tenant's slack, and for each start the service so far of those that waited."""
    rng, engine, costs = random.Random(seed), new_engine(3000), CostModel(as_printed=False)
    made = scheduler(engine, name=rng.choice([each for each in POLICIES if "amin" not in each]))
    costs.update([engine])
    weights = {name: rng.choice([0.5, 1, 3]) for name in "abc"}
    sizes = {name: rng.choice([200, 700, 2000]) for name in weights}
    bias = {name: rng.choice([0.5, 1, 2]) for name in weights}
    outputs, ends_s, errors_s, starts = {}, {}, {}, []
    waiting, service_s, running_s, most_off_s = Counter(), Counter(), Counter(), Counter()
    for now_s in range(400):
        for each in [each for each, end_s in ends_s.items() if end_s <= now_s]:
            made.finish(each, now_s, outputs[each])
            del ends_s[each], errors_s[each]
        for name, weight in weights.items():
            for _ in range(rng.randint(1, 40) if rng.random() < 0.015 else 0):
                forecast, prompt = rng.randint(2, 12), rng.randint(50, sizes[name])
                each = job(prompt, forecast, tenant=name, tenant_weight=weight)
                off = 1 if exact else bias[name] * rng.uniform(0.5, 1.5)
                outputs[each] = max(1, round(forecast * off))
                made.submit(each, now_s)
                waiting[name] += 1
        for each in made.step(now_s).start:
            name, output = each.tenant, outputs[each]
            cost_s = costs.actual_s(each, output)
            ends_s[each], errors_s[each] = now_s + output, abs(cost_s - each.state.cost_s)
            off_s = sum(error_s for other, error_s in errors_s.items() if other.tenant == name)
            running_s |= {name: sum(other.state.cost_s for other in ends_s if other.tenant == name)}
            most_off_s |= {name: off_s}
            service_s[name] += cost_s / weights[name]
            waiting[name] -= 1
            starts.append({name: service_s[name] for name in +waiting})
    slack_s = {name: (running_s[name] + 2 * most_off_s[name]) / weights[name] for name in weights}
    return slack_s, starts


def worst_share_of_the_bound(seed, exact):
    slack_s, starts = random_run(seed, exact)
    worst = 0.0
    for first, second in combinations(slack_s, 2):
        leads_s = []
        for service_s in starts:
            if first in service_s and second in service_s:
                leads_s.append(service_s[first] - service_s[second])
                spread_s = max(leads_s) - min(leads_s)
                worst = max(worst, spread_s / (slack_s[first] + slack_s[second]))
            else:
                leads_s = []
    return worst


@pytest.mark.parametrize("exact", [True, False])
def test_two_tenants_that_wait_never_differ_by_more_than_the_bound(exact):
    worst = max(worst_share_of_the_bound(seed, exact) for seed in range(8))
    assert 0.4 < worst <= 1  # Nor is the bound so loose that it says nothing.


def flood(tenant, count, prompt_tokens, output_tokens):
    rng = random.Random(tenant)
    outputs = (round(output_tokens * rng.uniform(0.5, 1.5)) for _ in range(count))
    return [Request(0, prompt_tokens, each, tenant=tenant) for each in outputs]


def drain_s(requests):
    return max(each.finished_s for each in simulate(requests, EngineSpec(), BARE).records)


@pytest.mark.parametrize(
    ("heavy", "light"),
    [
        ((500, 600, 30), (200, 600, 30)),
        ((1200, 200, 20), (80, 1500, 40)),
        ((250, 1500, 40), (500, 200, 20)),
    ],
    ids=["alike", "small beside large", "large beside small"],
)
def test_floods_of_weights_three_and_one_share_the_engines_time_so(heavy, light, monkeypatch):
    """A request's time is what it takes on the bare engine, among others like it."""
    unweighted = Jobs.open

    def weighted(self, flight):
        made = unweighted(self, flight)
        made.tenant_weight = 3 if made.tenant == "heavy" else 1
        return made

    monkeypatch.setattr(Jobs, "open", weighted)
    floods = {"heavy": flood("heavy", *heavy), "light": flood("light", *light)}
    requests = [*floods["heavy"], *floods["light"]]
    records = simulate(requests, EngineSpec(), Gateway(Policy())).records
    both_wait_s = min(max(e.queue_s for e in records if e.tenant == name) for name in floods)
    started = Counter(each.tenant for each in records if each.queue_s <= both_wait_s)
    heavy_s, light_s = (started[name] * drain_s(all_) / len(all_) for name, all_ in floods.items())
    assert heavy_s / light_s == pytest.approx(3, rel=0.1)


def one_at_a_time(made, now_s, count):
    """The tenants of the next jobs, which each fill the engine."""
    order = ""
    for _ in range(count):
        (each,) = made.step(now_s).start
        made.finish(each, now_s, 10)
        order += each.tenant
    return order


def test_an_idle_tenant_leaves_its_share_to_others_and_saves_up_no_credit():
    made = scheduler(new_engine())
    for each in [job(900, tenant="b"), *(job(900, tenant="a") for _ in range(40))]:
        made.submit(each, 0)
    assert one_at_a_time(made, 0, 21).count("a") == 20
    for _ in range(20):
        made.submit(job(900, tenant="b"), 0)
    assert one_at_a_time(made, 0, 10).count("a") in (4, 5)


def test_a_tenant_whose_answers_outrun_their_forecasts_pays_for_them():
    made, started = scheduler(new_engine()), Counter()
    for name in "ab" * 40:
        made.submit(job(900, tenant=name), 0)
    for _ in range(30):
        (each,) = made.step(0).start
        made.finish(each, 0, 60 if each.tenant == "a" else 10)
        started[each.tenant] += 1
    assert started["b"] > 3 * started["a"]


def test_a_refused_job_costs_its_tenant_nothing_and_leaves_it_no_lead():
    made = scheduler(new_engine(10_000))
    refused = [job(10, 4000, tenant="a") for _ in range(2)]
    admit(made, refused)
    for name in "ab" * 10:
        made.submit(job(9000, tenant=name), 0)
    for each in refused:
        made.finish(each, 0)
    assert one_at_a_time(made, 0, 10).count("a") == 5


def test_a_hang_up_is_charged_for_the_time_that_it_ran_though_nothing_was_streamed():
    made, hasty = scheduler(new_engine()), job(900, 100, tenant="a", streamed=False)
    admit(made, [hasty])
    made.finish(hasty, 55)
    for name in "ab" * 10:
        made.submit(job(900, tenant=name), 55)
    assert one_at_a_time(made, 55, 4) == "bbbb"


def test_an_engine_is_not_drained_for_a_tenant_whose_last_job_it_refused():
    made, other = scheduler(new_engine()), job(100, tenant="b")
    made.finish(*admit(made, [job(10, 2000, tenant="a")]), 0)
    admit(made, [job(100, tenant="b")])
    assert admit(made, [job(950, 2000, tenant="a"), other]) == [other]


def test_a_higher_class_goes_first_whatever_its_tenant_has_had():
    made, urgent = scheduler(new_engine()), job(900, tenant="a")
    for _ in range(5):
        made.submit(job(900, tenant="a"), 0)
    one_at_a_time(made, 0, 5)
    assert admit(made, [job(900, tenant="b", priority=1), urgent]) == [urgent]


def test_idle_tenants_are_bounded_and_one_that_is_forgotten_can_still_finish(monkeypatch):
    monkeypatch.setattr(fair_share, "_MAX_IDLE_TENANTS", 5)
    made, first = scheduler(new_engine()), job(10, tenant="first")
    admit(made, [first])
    for name in range(50):
        made.finish(*admit(made, [job(10, tenant=str(name))]), 0, 10)
    made.finish(first, 0, 10)
    assert len(made.pools["m"].classes[0]._accounts) == 5


def sessions(tenant, count, first_s, every_s):
    first = Request(0, 2000, 10, tenant=tenant)
    return [
        replace(
            first,
            arrival_s=first_s + number * every_s,
            prompt_tokens=first.prompt_tokens + 40 * turn,
            session=f"{tenant} {number}",
            pause_s=3.0 if turn else None,
        )
        for number in range(count)
        for turn in range(12)
    ]


def test_one_tenant_cannot_fill_the_session_cache_against_another():
    def quiet_mean_s(others, named=True):
        latencies_s = []
        for first_s in range(20, 41, 4):  # Much depends on where in a rotation the turns fall.
            quiet = sessions("quiet", 2, first_s, 10)
            requests = [each if named else replace(each, tenant=None) for each in others + quiet]
            records = simulate(requests, EngineSpec(), Gateway(Policy())).records[len(others) :]
            latencies_s += [each.finished_s - each.arrival_s for each in records]
        return sum(latencies_s) / len(latencies_s)

    hog = sessions("hog", 24, 0, 0.5)
    assert quiet_mean_s(hog) < min(3 * quiet_mean_s([]), quiet_mean_s(hog, named=False) / 3)
