"""A costly job waits while it would only slow the cheap ones that run."""

import pytest

from gateway.scheduling.admission import NO_LIMITS, load_with
from gateway.scheduling.engine.step_model import Terms
from gateway.scheduling.job import Wait
from tests.gateway.scheduling.build import admit, job, new_engine, scheduler

GROWING = Terms(base_s=1, prefill_s=1e-6, pair_s=0, sequence_s=0, context_s=1e-4)
FLAT = GROWING._replace(context_s=1e-9)


def document(**fields):
    return job(30_000, 100, **fields)


def crowded(terms=GROWING):
    """Calibration is ample. With `GROWING`, steps take about four times their base."""
    engine = new_engine(1_000_000, terms=terms)
    for each in (document(), *(job(100, 100) for _ in range(20))):
        engine.start(each)
    return engine


def test_a_document_is_held_but_a_question_is_not():
    engine = crowded()
    assert engine.blocks(document(), waiting=1) == Wait.STEP_TIME
    assert engine.blocks(job(100, 100), waiting=1) is None


def test_a_long_backlog_gets_the_throughput():
    assert crowded().blocks(document(), waiting=20) is None


def test_where_steps_do_not_grow_the_cache_is_filled():
    assert crowded(FLAT).blocks(document(), waiting=1) is None


def test_a_document_among_documents_is_not_held():
    engine = new_engine(1_000_000, terms=GROWING)
    for _ in range(5):
        engine.start(document())
    assert engine.blocks(document(), waiting=1) is None


def test_jobs_that_outlive_their_forecasts_hold_nothing_for_ever():
    engine = crowded()
    for each in engine.jobs:
        each.progress.tokens = 2000
    engine.advance(2000)
    assert engine.blocks(document(), waiting=1) is None


@pytest.mark.parametrize(
    ("policy", "held"),
    [
        ({}, True),
        ({"name": "kv-time"}, True),
        ({"name": "fcfs"}, False),
        ({"as_printed": True}, False),
    ],
)
def test_only_an_order_by_cost_holds(policy, held):
    assert bool(admit(scheduler(crowded(), **policy), [document()])) is not held


def test_a_second_tenant_leaves_the_hold_on_and_its_questions_pass():
    question = job(100, 100, tenant="b")
    waiting = [document(tenant="a"), document(tenant="b"), question]
    assert admit(scheduler(crowded()), waiting) == [question]


def test_a_lower_classs_backlog_leaves_the_hold_on():
    waiting = [document(), *(document(priority=1) for _ in range(20))]
    assert admit(scheduler(crowded()), waiting) == []


def test_a_request_with_several_choices_counts_as_so_many_requests():
    def slowdown(requests, choices):
        engine = new_engine(1_000_000, terms=GROWING)
        for _ in range(requests):
            engine.start(job(100, 100, sequences=choices, choices=choices))
        return load_with(document(), engine, NO_LIMITS).slowdown

    assert slowdown(10, choices=4) == pytest.approx(slowdown(40, choices=1), rel=0.02)
