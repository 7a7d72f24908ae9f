"""An engine that allocates answers up front and states no size, as TGI does."""

import random
from statistics import mean

import pytest

from gateway.scheduling.engine.memory import Report
from gateway.scheduling.job import NO_PREFIX
from tests.gateway.scheduling.build import holding, job, ledger, prefix

TGI = {"up_front_tokens": 1024, "prefix_caching": True, "shares_once_freed": True}
SYSTEM = prefix(*range(15))


def overload(size_at, shares=False, system=NO_PREFIX, reports=120, frozen=None):
    """Return the running and the queued requests at each report. Each runs for three."""
    view = ledger(1 << 26, first_tokens=4096, max_prefill_tokens=1 << 30, **TGI)
    rng, running, queue, seen = random.Random(0), {}, [], []

    def held(jobs):
        tokens = sum(each.prompt_tokens + each.stated_max_output for each in jobs)
        return tokens - 1500 * (len(jobs) - 1) * (shares and system is SYSTEM)

    for now in range(reports):
        for each in [each for each, end in running.items() if end <= now]:
            del running[each]
            view.release(each, 1)
        while len(view.jobs) < 250:
            new = job(1600, 1, stated_max_output=rng.randint(200, 600), prefix=system)
            if not view.fits(new):
                break
            new.state.number = rng.getrandbits(40)
            view.hold(new)
            queue.append(new)
        while queue and held([*running, queue[0]]) <= size_at(now):
            queue[0].progress.tokens = 1
            running[queue.pop(0)] = now + rng.randint(2, 4)
        report = Report(len(running), len(queue), held_tokens=held([*running]))
        view.observe(frozen or report, 0)
        seen.append((len(running), len(queue)))
    return seen


def means(seen):
    return [mean(column) for column in zip(*seen, strict=True)]


@pytest.mark.parametrize(
    ("size", "shares", "system", "full"),
    [
        (20_000, False, NO_PREFIX, 9.5),
        (200_000, False, NO_PREFIX, 99.5),
        (60_000, False, SYSTEM, 29.5),
        (60_000, True, SYSTEM, 116.5),
    ],
)
def test_the_engine_is_filled_and_little_queues_inside(size, shares, system, full):
    running, queued = means(overload(lambda _: size, shares, system)[20:])
    assert running > 0.95 * full and queued < 1 + 0.05 * full


@pytest.mark.parametrize(("before", "after"), [(20_000, 100_000), (100_000, 20_000)])
def test_a_size_that_changes_is_followed(before, after):
    running, queued = means(overload(lambda now: before if now < 40 else after)[70:])
    assert running > 0.9 * after / 2000 and queued < 3


def test_frozen_gauges_hold_nothing_back_for_long():
    running, _ = means(overload(lambda _: 100_000, frozen=Report(1, 5))[40:])
    assert running > 45


def test_a_prompt_is_shared_only_once_a_request_that_had_it_has_ended():
    first, second, third = (job(1600, 1, stated_max_output=100, prefix=SYSTEM) for _ in range(3))
    engine = holding(first, second, kv_tokens=9000, **TGI)
    assert engine.used_tokens >= 2 * 1700
    engine.release(first, 1)
    engine.hold(third)
    before = engine.used_tokens
    engine.hold(job(1600, 1, stated_max_output=100, prefix=SYSTEM))
    assert engine.used_tokens - before == 200


@pytest.mark.parametrize(("first_output", "fits"), [(1000, True), (1500, False)])
def test_the_next_chunk_is_kept_free_unless_another_answer_ends_first(first_output, fits):
    engine = holding(job(100, first_output), kv_tokens=3000, up_front_tokens=1024)
    assert engine.fits(job(100, 1500)) == fits
