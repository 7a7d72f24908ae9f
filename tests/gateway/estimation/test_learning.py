"""What a live gateway learns of output lengths, as its headers and its state show it."""

import asyncio
import random

import pytest

from gateway.dialects.prompt import Prompt
from gateway.errors import UserError
from gateway.estimation.estimator import Count, Estimator
from gateway.estimation.output import Predictor
from gateway.estimation.prefix import blocks_of
from tests.support.gateway import COMPLETIONS, chat, config, running_gateway
from tests.support.waiting import until


def as_asked(call):
    """The gateway does not read `seed`."""
    call.finish(call.json["seed"])


async def interval(gateway, body, *arguments, **options):
    answer = await gateway.post(body, *arguments, **options)
    low, high = answer.headers["x-sortedf-output-interval"].split("-")
    return int(low), int(high)


async def test_reservations_follow_observed_outputs_and_not_prompt_size(rig):
    # The default policy may hold the costly one back, by step times that mean nothing here.
    engine, gateway = await rig.pair(as_asked, kv_tokens=100_000, policy="fcfs")
    long_in, long_out = chat("word " * 500, seed=5), chat("Write a story", seed=1000)
    for _ in range(100):
        short, long = await interval(gateway, long_in), await interval(gateway, long_out)
    assert short[1] < 20 and long[0] > 400

    engine.script = None
    answers = [gateway.post(long_in), gateway.post(long_out)]
    await until(lambda: gateway.running == 2)
    state = gateway.view_of(engine).state
    lines = {job.prompt_tokens: row.kv_line for job, row in state.jobs.items()}
    reserved = {prompt: line.tokens_at(line.end) - prompt for prompt, line in lines.items()}
    assert reserved[500] < 50 and reserved[3] > 400
    engine.release(as_asked)
    await asyncio.gather(*answers)


async def test_the_interval_recalibrates_when_a_words_meaning_is_swapped(rig):
    async def phase(medians, requests):
        """The coverage, and the typical ratio of the interval's ends, over the last 300."""
        results = []

        async def client():
            for _ in range(requests // 4):
                word = rng.choice(list(medians))
                tokens = round(medians[word] * rng.lognormvariate(0, 0.25))
                text = f"Please answer in {word} style about topic {rng.randrange(1000)}"
                low, high = await interval(gateway, chat(text, seed=tokens))
                results.append((low <= tokens <= high, high / low))

        await asyncio.gather(*(client() for _ in range(4)))
        held, widths = zip(*results[-300:], strict=True)
        return sum(held) / 300, sorted(widths)[150]

    rng = random.Random(0)
    _, gateway = await rig.pair(as_asked, kv_tokens=100_000)
    for medians, requests in (
        ({"amber": 20, "coral": 400}, 700),
        ({"amber": 400, "coral": 20}, 1400),
    ):
        coverage, width = await phase(medians, requests)
        assert 0.7 <= coverage <= 0.9
        assert width < 3  # One that ignored the word would span a factor of 30.


async def test_a_hint_centres_the_interval_and_a_bad_one_is_a_400(rig):
    _, gateway = await rig.pair(as_asked)
    low, high = await interval(gateway, chat(seed=1), headers={"x-sortedf-output-hint": "3000"})
    assert 1000 < low <= 3000 <= high
    for hint in ("0", "-1", "1.5", "many"):
        assert (await gateway.post(chat(), headers={"x-sortedf-output-hint": hint})).status == 400


async def test_limits_cap_the_interval_unless_they_are_ignored(rig):
    engine, gateway = await rig.pair(as_asked)
    forced = chat(seed=7, max_tokens=7, ignore_eos=True)
    assert await interval(gateway, forced) == (7, 7)
    assert (await interval(gateway, {"prompt": "a", "seed": 1}, COMPLETIONS))[1] <= 16
    blind = await rig.gateway(engine, predictor={"ignore_max_tokens": True})
    assert (await interval(blind, forced))[1] > 100


async def test_an_answer_that_reaches_its_limit_is_a_lower_bound_even_if_not_marked(rig):
    _, gateway = await rig.pair(as_asked)
    for _ in range(30):
        await gateway.post({"input": "a", "max_output_tokens": 5, "seed": 5}, "/v1/responses")
    assert (await interval(gateway, {"input": "a", "seed": 1}, "/v1/responses"))[1] > 50


async def test_what_was_learned_survives_a_restart(rig, tmp_path):
    engine, predictor = await rig.engine(as_asked), {"state_file": tmp_path / "state"}
    async with running_gateway(engine, predictor=predictor) as gateway:
        intervals = [await interval(gateway, chat(seed=3000)) for _ in range(40)]
    async with running_gateway(engine, predictor=predictor) as gateway:
        low, high = await interval(gateway, chat(seed=3000))
    assert intervals[0][1] < 2000 < low <= high


def test_a_state_file_that_could_never_be_written_stops_the_start(tmp_path):
    with pytest.raises(UserError, match="cannot write"):
        config("http://127.0.0.1:8000", predictor={"state_file": tmp_path / "missing" / "state"})


def test_in_a_hurry_only_what_is_new_or_has_changed_is_learned():
    estimator = Estimator(predictor := Predictor())

    def learned(system, tokens, times, hurried=True):
        prompt, before = Prompt("/route", None, False, system=system), predictor.answers
        unset = {"hint_tokens": None, "default_limit": None, "ignore_max_tokens": False}
        estimate = estimator.estimate(prompt, "m", blocks_of(prompt), Count(10), **unset)
        for number in range(times):
            estimator.learn(estimate, 10, tokens + number % 9, False, hurried)
        return predictor.answers - before

    assert 1000 < learned("old", 50, 2000) < 1100
    assert learned("new", 50, 10) == 10
    assert learned("old", 900, 3, hurried=False) + learned("old", 900, 100) == 103
