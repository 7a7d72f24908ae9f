"""An address of unknown size: so many prompts are computed at once, and the rest queue inside."""

import random

import pytest

from gateway.scheduling.engine.step_model import Terms
from tests.gateway.scheduling.build import admit, job, new_engine, scheduler

TERMS = Terms(base_s=0.01, prefill_s=1e-9, pair_s=0, sequence_s=0, context_s=0)


def serve(engines_at, first_token_s=lambda: 1.0, seconds=120):
    """Return the prompts under way at each tick, with an endless backlog of documents."""
    made = scheduler(new_engine(1 << 26, terms=TERMS, size_unknown=True))
    queue, busy, under_way = [], {}, []
    for tick in range(10 * seconds):
        now_s = tick / 10
        for each in [each for each, end_s in busy.items() if end_s <= now_s]:
            each.progress.tokens, each.progress.first_token_s = 1, now_s
            made.finish(each, now_s, 1)
            del busy[each]
        arrivals = [job(20_000, 1) for _ in range(100 - made.waiting)]
        for each in arrivals:
            made.submit(each, now_s)
        for each in made.step(now_s).start:
            each.state.arrival_s = now_s  # The backlog's own wait would widen the window.
            queue.append(each)
        while queue and len(busy) < engines_at(now_s):
            busy[queue.pop(0)] = now_s + first_token_s()
        under_way.append(len(queue) + len(busy))
    return under_way


@pytest.mark.parametrize("engines", [1, 4, 40])
def test_it_keeps_any_number_of_engines_busy_with_a_short_queue(engines):
    later = serve(lambda _: engines)[600:]
    assert engines <= sum(later) / len(later) <= 3.5 * engines


def test_it_follows_a_fleet_that_grows_and_shrinks():
    under_way = serve(lambda now_s: 30 if 40 < now_s < 80 else 2, seconds=160)
    assert min(under_way[550:780]) >= 25
    assert sum(under_way[-100:]) / 100 <= 8


@pytest.mark.parametrize("seed", range(3))
def test_first_tokens_that_are_slow_by_chance_hold_nothing_back(seed):
    rng = random.Random(seed)
    under_way = serve(lambda _: 30, lambda: rng.expovariate(1 / 2), seconds=60)
    assert sum(under_way[-200:]) / 200 >= 30


def test_a_question_and_an_unstreamed_request_do_not_wait_for_documents():
    made = scheduler(engine := new_engine(1 << 26, size_unknown=True))
    assert len(admit(made, [job(20_000) for _ in range(20)])) == 4
    assert engine.fits(job(50))
    assert engine.fits(job(20_000, streamed=False))
