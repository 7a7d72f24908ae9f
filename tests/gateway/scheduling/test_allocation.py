"""An engine that allocates answers up front and states no size, as TGI does."""

import random
from statistics import mean

import pytest

from gateway.scheduling.engine.calibration import Report
from gateway.scheduling.job import NO_PREFIX
from tests.gateway.scheduling.build import holding, job, new_engine, prefix

TGI = {"up_front_tokens": 1024, "prefix_caching": True}
SYSTEM = prefix(*range(15))


def overload(
    size_at, shares=False, system=NO_PREFIX, reports=120, has_gauges=True, output_tokens=(200, 600)
):
    """Return the running and the queued requests at each report. Each runs for three."""
    view = new_engine(1 << 26, min_kv_tokens=4096, max_prefill_tokens=1 << 30, **TGI)
    rng, running, queue, seen = random.Random(0), {}, [], []

    def held(jobs):
        tokens = sum(each.prompt_tokens + each.stated_max_output for each in jobs)
        return tokens - 1500 * (len(jobs) - 1) * (shares and system is SYSTEM)

    for now in range(reports):
        for each in [each for each, end in running.items() if end <= now]:
            del running[each]
            view.finish(each, 1)
        while len(view.jobs) < 250:
            new = job(1600, 1, stated_max_output=rng.randint(*output_tokens), prefix=system)
            if not view.fits(new):
                view.calibration.job_waited_for_memory = True
                break
            new.state.started_s = now - 0.5
            view.start(new)
            queue.append(new)
        while queue and held([*running, queue[0]]) <= size_at(now):
            queue[0].progress.tokens = 1
            running[queue.pop(0)] = now + rng.randint(2, 4)
        view.observe(Report(len(running), len(queue)) if has_gauges else None, now)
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


def test_without_gauges_nothing_is_held_back_for_long():
    running, _ = means(overload(lambda _: 100_000, has_gauges=False)[40:])
    assert running > 45


@pytest.mark.parametrize(("output", "chunks"), [(1024, 1), (1025, 2), (2500, 3)])
def test_every_chunk_that_the_expected_answer_needs_is_reserved(output, chunks):
    engine = holding(job(100, output), kv_tokens=9000, up_front_tokens=1024)
    assert engine.kv.used_tokens == 100 + 1024 * chunks


def test_an_engine_that_does_not_share_prefixes_is_never_flooded_with_them():
    seen = overload(lambda _: 20_000, shares=False, system=SYSTEM, output_tokens=(20, 60))
    assert max(queued for _, queued in seen) <= max(running for running, _ in seen)
