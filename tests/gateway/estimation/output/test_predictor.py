import math
import random
from statistics import fmean

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.estimation.output import Predictor, extract, load_state, save_state
from gateway.estimation.output.predictor import MOST_POPULATIONS
from gateway.estimation.output.scoring import replay, score
from gateway.estimation.output.sizes import MOST_CELLS
from gateway.traces.answers import AnswerLog

FILLER = [f"word{number}" for number in range(300)]


@pytest.fixture
def rng():
    return random.Random(0)


def request(prompt_tokens=50, text="", system="", **others):
    return extract(system=system, text=text, prompt_tokens=prompt_tokens, **others)


def around(rng, median, sigma):
    return max(round(median * rng.lognormvariate(0, sigma)), 1)


def run(rows, *, predictor=None, limit=None, in_flight=0):
    """(forecast, length) for each (features, length), learning `in_flight` requests late."""
    predictor, results = predictor or Predictor(), []
    for index, (features, length) in enumerate(rows):
        results.append((predictor.predict(features, limit), min(length, limit or length)))
        if index >= in_flight:
            features, length = rows[index - in_flight]
            predictor.learn(features, min(length, limit or length), length > (limit or length))
    return results


def coverage(results):
    return fmean(forecast.low <= length <= forecast.high for forecast, length in results)


def spread(results):
    return math.exp(fmean(math.log(forecast.high / forecast.low) for forecast, _ in results))


def test_a_cold_forecast_is_wide_around_100_tokens():
    forecast = Predictor().predict(request())
    assert (forecast.low, forecast.median, forecast.high) == (24, 100, 424)


def test_long_in_short_out_and_the_reverse_are_learned_from_forty_answers(rng):
    predictor = Predictor()
    for _ in range(20):
        predictor.learn(request(around(rng, 195_000, 0.2)), around(rng, 12, 0.2))
        predictor.learn(request(around(rng, 20, 0.2)), around(rng, 900, 0.2))
    assert predictor.predict(request(195_000)).median == pytest.approx(12, rel=0.25)
    assert predictor.predict(request(20)).median == pytest.approx(900, rel=0.25)


@pytest.mark.parametrize("length", [1, 2, 16, 500, 4000])
def test_a_constant_length_gets_a_tight_interval_that_holds(rng, length):
    rows = [
        (request(around(rng, 100, 0.5), " ".join(rng.choices(FILLER, k=20))), length)
        for _ in range(500)
    ]
    results = run(rows)[300:]
    assert coverage(results) >= 0.75
    assert spread(results) < 1.1
    assert results[-1][0].mean == pytest.approx(length, rel=0.05)


def test_each_application_is_calibrated_by_itself(rng):
    kinds = [("Classify.", 30, 0.15), ("Chat.", 200, 1.0)]
    rows = [
        (request(around(rng, 100, 1), system=system), around(rng, median, sigma))
        for _ in range(2000)
        for system, median, sigma in kinds
    ]
    results = run(rows)[2000:]
    for index, (_, _, sigma) in enumerate(kinds):
        assert coverage(results[index::2]) == pytest.approx(0.82, abs=0.05)
        assert math.log(spread(results[index::2])) == pytest.approx(2.56 * sigma, rel=0.15)


def test_requests_that_each_have_a_new_system_prompt_are_calibrated_in_bounded_memory(rng):
    predictor = Predictor()
    rows = [
        (request(system="".join(rng.choices("abcdefgh", k=20))), around(rng, 400, 0.3))
        for _ in range(2000)
    ]
    results = run(rows, predictor=predictor)[1000:]
    assert coverage(results) == pytest.approx(0.8, abs=0.04)
    assert spread(results) < 2.6
    assert len(predictor.sizes.cells) <= MOST_CELLS
    assert len(predictor.populations) <= MOST_POPULATIONS


@pytest.mark.parametrize("limit", [None, 150])
def test_means_add_up_to_the_real_totals(rng, limit):
    results = run([(request(), around(rng, 100, 0.7)) for _ in range(3000)], limit=limit)[1000:]
    for power, field in ((1, "mean"), (2, "mean_square")):
        predicted = sum(getattr(forecast, field) for forecast, _ in results)
        assert predicted == pytest.approx(sum(length**power for _, length in results), rel=0.08)


@pytest.mark.parametrize("in_flight", [0, 64])
def test_the_interval_recovers_when_the_deciding_word_swaps_its_meaning(rng, in_flight):
    rows = []
    for index in range(2400):
        word = rng.choice(["alpha", "omega"])
        words = rng.sample([word, *rng.choices(FILLER, k=20)], 21)
        length = around(rng, 20 if (word == "alpha") == (index < 1400) else 400, 0.1)
        rows.append((request(30, " ".join(words)), length))
    results = run(rows, in_flight=in_flight)
    for window in (results[1000:1400], results[2000:]):
        assert coverage(window) == pytest.approx(0.8, abs=0.06)
        assert spread(window) < 1.6


def test_a_sudden_change_of_every_length_is_followed(rng):
    rows = [
        (request(around(rng, 300, 1)), around(rng, 30 if index < 2000 else 300, 0.1))
        for index in range(2800)
    ]
    results = run(rows, in_flight=64)[2400:]
    assert coverage(results) == pytest.approx(0.8, abs=0.07)
    assert spread(results) < 1.5


def test_filler_gets_no_credit_for_answers_that_arrive_shortest_first(rng):
    def filled():
        return request(40, " ".join(rng.choices(FILLER[:30], k=40)))

    predictor = Predictor()
    for length in sorted(around(rng, 40, 1) for _ in range(100)):
        predictor.learn(filled(), length)
    assert 25 < fmean(predictor.predict(filled()).median for _ in range(20)) < 80


@pytest.mark.parametrize("limit", [5, 64, 2000])
def test_forecasts_reach_a_limit_that_cuts_every_answer(limit):
    results = run([(request(max_tokens=limit), 10**6)] * 1500, limit=limit)
    assert {forecast.median for forecast, _ in results[10:]} == {limit}
    assert min(forecast.low for forecast, _ in results[50:]) >= 0.95 * limit
    assert results[50][0].mean > 0.9 * limit


def test_truncated_answers_do_not_drag_the_interval_down(rng):
    predictor = Predictor()
    for _ in range(600):
        predictor.learn(request(), around(rng, 300, 0.3))
        predictor.learn(request(), 10, truncated=True)
    forecast = predictor.predict(request())
    assert forecast.median == pytest.approx(300, rel=0.1)
    assert forecast.low > 170


def test_a_tight_limit_guides_the_forecast_and_a_loose_one_does_not(rng):
    limits = [around(rng, 100, 0.7) for _ in range(600)]
    tight = run([(request(max_tokens=n), around(rng, 0.7 * n, 0.05)) for n in limits])[300:]
    loose = run([(request(max_tokens=50 * n), around(rng, 40, 0.1)) for n in limits])[300:]
    assert max(spread(tight), spread(loose)) < 1.5
    assert min(coverage(tight), coverage(loose)) > 0.72


def test_a_limit_tighter_than_any_seen_lowers_the_forecast(rng):
    predictor, limits = Predictor(), [rng.randint(200, 800) for _ in range(300)]
    run([(request(max_tokens=n), n // 2) for n in limits], predictor=predictor)
    usual = predictor.predict(request(max_tokens=500)).median
    assert predictor.predict(request(max_tokens=100)).median < 0.6 * usual


def test_a_hint_is_followed_from_a_cold_start():
    forecast = Predictor().predict(request(hint_tokens=900))
    assert (forecast.low, forecast.median, forecast.high) == (556, 900, 1457)


@pytest.mark.parametrize(
    ("truth", "expected"),
    [(lambda hint: hint, 1000), (lambda hint: hint / 4, 250), (lambda hint: 60, 60)],
    ids=["exact", "inflated", "meaningless"],
)
def test_hints_are_trusted_as_far_as_they_prove_right(rng, truth, expected):
    predictor = Predictor()
    for _ in range(100):
        hint = around(rng, 300, 1)
        predictor.learn(request(hint_tokens=hint), around(rng, truth(hint), 0.05))
    assert predictor.predict(request(hint_tokens=1000)).median == pytest.approx(expected, rel=0.1)


def test_a_copy_learns_by_itself():
    features, original = request(text="hello there"), Predictor()
    run([(features, 10)] * 20, predictor=original)
    before, copy = original.predict(features), original.copy()
    assert copy.predict(features) == before
    run([(features, 900)] * 20, predictor=copy)
    assert original.predict(features) == before
    assert copy.predict(features).median > 50


counts = st.sampled_from([-1, 0, 1, 2, 50, 4000, 10**9, 10**400])
requests = st.builds(
    request, counts, st.text(max_size=9), hint_tokens=st.none() | counts, max_tokens=counts
)


@settings(max_examples=25)
@given(st.lists(st.tuples(requests, counts, st.booleans(), st.integers(1, 40)), max_size=12))
def test_any_history_gives_ordered_forecasts_and_a_state_that_loads(tmp_path_factory, history):
    predictor = Predictor()
    for features, length, truncated, times in history:
        for _ in range(times):
            predictor.learn(features, length, truncated)
        for limit in (None, 0, 7, 10**400):
            forecast = predictor.predict(features, limit)
            cap = math.inf if limit is None else max(limit, 1)
            assert 1 <= forecast.low <= forecast.median <= forecast.high <= cap
            assert 1 <= forecast.mean <= cap
            assert forecast.mean * forecast.mean <= forecast.mean_square <= cap * cap
    path = tmp_path_factory.mktemp("state") / "state"
    save_state(path, {"m": predictor})
    assert list(load_state(path)) == ["m"]


@pytest.mark.parametrize(("name", "least_tau"), [("mix_a", 0.61), ("mix_b", 0.69)])
def test_real_prompts_are_ranked_and_covered(data_dir, name, least_tau):
    trials = replay(AnswerLog(data_dir / "prompts" / f"{name}.jsonl.gz"))
    result = score(trials[len(trials) // 2 :])
    assert result.tau >= least_tau
    assert 0.77 <= result.coverage <= 0.83


def test_idle_words_are_mostly_left_unread_until_they_come_to_matter(rng):
    predictor, read, results = Predictor(), [], []
    for number in range(5000):
        word = rng.choice(["alpha", "omega"])
        text = " ".join(rng.sample([word, *rng.choices(FILLER, k=20)], 21))
        length = around(rng, 100 if number < 2000 else 50 if word == "alpha" else 200, 0.5)
        features = request(text=text, wants_words=predictor.wants_words)
        read.append(features.slots.size > 0)
        results.append((word, predictor.predict(features).median))
        predictor.learn(features, length)
    assert fmean(read[1000:2000]) < 0.4 and all(read[-1000:])
    alpha, omega = (fmean(m for w, m in results[-500:] if w == word) for word in ("alpha", "omega"))
    assert omega > 2.5 * alpha
