import pytest

from gateway.dialects import read_prompt
from gateway.dialects.chat import CHAT
from gateway.estimation.estimator import Count
from gateway.estimation.output import load_state
from gateway.estimation.prefix import blocks_of
from gateway.estimation.store import Estimators

PROMPT = read_prompt(CHAT, {"messages": [{"role": "user", "content": "Tell me more."}]})
OPTIONS = {"hint_tokens": None, "default_limit": None, "ignore_max_tokens": False}


def ask(estimators, tenant):
    blocks = blocks_of(PROMPT)
    return estimators["m"].estimate(PROMPT, "m", blocks, Count(8), tenant=tenant, **OPTIONS)


def answer(estimators, tenant, tokens, times):
    for _ in range(times):
        estimators["m"].learn(ask(estimators, tenant), None, tokens, cut=False)


def median(estimators, tenant):
    return ask(estimators, tenant).job.forecast.median


async def test_a_flood_changes_only_its_own_forecasts_even_after_a_restart(tmp_path):
    estimators = Estimators(tmp_path / "state")
    answer(estimators, "quiet", 20, 100)
    waiting, before = ask(estimators, "flood"), median(estimators, "quiet")
    answer(estimators, "flood", 8000, 100)
    for_newcomers = median(estimators, "new")
    answer(estimators, "flood", 8000, 300)
    assert waiting.job.reforecast().median == pytest.approx(8000, rel=0.2)
    await estimators.save()
    for each in (estimators, Estimators(tmp_path / "state")):
        assert (median(each, "quiet"), median(each, "new")) == (before, for_newcomers)
        assert median(each, "flood") == pytest.approx(8000, rel=0.2)


async def test_many_small_tenants_learn_together_and_few_have_a_predictor(tmp_path):
    estimators = Estimators(tmp_path / "state")
    for number in range(40):
        answer(estimators, f"tenant-{number}", 900, 16)
    assert median(estimators, "new") == pytest.approx(900, rel=0.1)
    await estimators.save()
    assert len(load_state(tmp_path / "state")) == 1 + 32
