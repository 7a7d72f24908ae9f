import random

import numpy as np
import pytest

from gateway.scheduling.engine.step_model import StepModel, Terms, Work

FAST = Terms(0.0064, 1.8e-5, 7.8e-10, 1.8e-5, 4.45e-8)
SLOW = Terms(0.051, 3.2e-4, 2e-9, 1.9e-4, 1e-7)
CPU = Terms(0.013, 2e-3, 2e-8, 8e-4, 1e-6)


def seconds(terms, work):
    return float(np.dot(terms, work))


def varied(rng, lost_s=0.0):
    """One answer's time on an engine whose load comes and goes."""
    steps, sequences = rng.randint(2, 300), round(2 ** rng.uniform(0, 8))
    prompt = 2 ** rng.uniform(5, 16)
    context = min(400_000, sequences * 2 ** rng.uniform(6, 16))
    return Work(steps, prompt, prompt**2 / 2, steps * sequences, steps * context, lost_s)


def taught(terms, answers, draw=varied, model=None):
    rng, model = random.Random(0), model or StepModel()
    for _ in range(answers):
        work = draw(rng)
        model.learn(work, seconds(terms, work) * rng.lognormvariate(0, 0.1))
    return model


def median_error(model, terms):
    rng = random.Random(1)
    works = [varied(rng) for _ in range(200)]
    return np.median([abs(seconds(model.terms, w) / seconds(terms, w) - 1) for w in works])


@pytest.mark.parametrize("terms", [FAST, SLOW, CPU])
def test_it_converges_on_engines_far_from_its_prior(terms):
    assert median_error(StepModel(), terms) > 0.5
    assert median_error(taught(terms, 20), terms) < 0.2
    model = taught(terms, 500)
    assert median_error(model, terms) < 0.05
    for name in ("base_s", "prefill_s", "context_s"):
        assert getattr(model.terms, name) == pytest.approx(getattr(terms, name), rel=0.25)


@pytest.mark.parametrize("after", [SLOW, FAST._replace(context_s=3 * FAST.context_s)])
def test_it_follows_an_engine_that_changes_long_after_it_was_learned(after):
    model = taught(FAST, 3000)
    assert median_error(taught(after, 200, model=model), after) < 0.05


def test_terms_that_the_load_cannot_tell_apart_keep_sane_ratios_and_the_right_sum():
    saturated = Work(200, 80_000, 8e7, 200 * 200, 200 * 400_000)
    terms = taught(FAST, 5000, lambda _: saturated).terms
    assert seconds(terms, saturated) == pytest.approx(seconds(FAST, saturated), rel=0.1)
    factors = np.divide(terms, Terms())[:-1]
    assert factors.max() / factors.min() < 2


@pytest.mark.parametrize("miss", [0.05, 1.0])
def test_it_learns_what_a_lost_context_costs(miss):
    model = taught(FAST._replace(miss=miss), 500, lambda rng: varied(rng, rng.uniform(0, 5)))
    assert model.terms.miss == pytest.approx(miss, rel=0.25)
    lost_s, new_s = model.prefill_s(0, 1000, 1000), model.prefill_s(0, 0, 1000)
    assert lost_s / new_s == pytest.approx(model.terms.miss)


def test_one_stall_does_not_rewrite_it():
    model, work = taught(FAST, 200), varied(random.Random(2))
    model.learn(work, 1000 * seconds(FAST, work))
    assert median_error(model, FAST) < 0.1


def test_known_terms_stay():
    assert taught(SLOW, 10, model=StepModel(FAST)).terms == FAST


def test_a_prompt_costs_the_same_whole_or_in_parts_and_more_further_in():
    model = StepModel(FAST)
    first_s, second_s = model.prefill_s(0, 0, 50_000), model.prefill_s(50_000, 0, 100_000)
    assert first_s + second_s == pytest.approx(model.prefill_s(0, 0, 100_000))
    assert second_s > 2 * first_s
    work = model.prefill_work(10_000, 30_000, 50_000)
    assert seconds(FAST, work) == pytest.approx(model.prefill_s(10_000, 30_000, 50_000))


def test_a_change_of_speed_is_learned_within_a_few_answers_but_one_stall_is_not():
    model, work = StepModel(), Work(10, 2000, 2e6, 10, 20_000)

    def expected_s():
        return sum(term * amount for term, amount in zip(model.terms, work, strict=True))

    for seconds in [2.0] * 200 + [40.0]:
        model.learn(work, seconds)
    assert expected_s() < 2.5
    for _ in range(4):
        model.learn(work, 0.1)
    assert expected_s() == pytest.approx(0.1, rel=0.2)


def test_a_change_of_speed_leaves_the_ratios_between_the_terms_as_they_were():
    slow = Terms(*(20 * term for term in FAST[:-1]))
    model, work = taught(slow, 30), Work(5, 3000, 4.5e6, 5, 15_000)
    before = model.terms.prefill_s / model.terms.base_s
    resets = [model.learn(work, seconds(FAST, work)) for _ in range(3)]
    assert resets == [False, False, True]
    assert model.terms.prefill_s / model.terms.base_s == pytest.approx(before)
    assert seconds(model.terms, work) == pytest.approx(seconds(FAST, work))
