"""Prompt tokens through a live gateway: by a tokenizer, by the engine, or by the learned ratio."""

import asyncio
import json
import threading

import pytest

from gateway.dialects import read_prompt
from gateway.dialects.chat import CHAT
from gateway.errors import UserError
from gateway.estimation.histories import Histories, Marks
from gateway.estimation.prefix import blocks_of
from gateway.estimation.ratio import TokenRatio
from gateway.estimation.tokenizer import LocalTokenizer
from tests.support.engine import Call
from tests.support.gateway import COMPLETIONS, chat, sized
from tests.support.waiting import until

TEMPLATE = (
    "{{ bos_token }} {% for tool in tools or [] %}tool {% endfor %}"
    "{% for message in messages %}"
    "{% if message.role == 'bad' %}{{ raise_exception('No.') }}{% endif %}"
    "{{ message.role }} {{ message.content }} {% endfor %}"
    "{% if add_generation_prompt %}assistant{% endif %}"
)


@pytest.fixture
def folder(tmp_path):
    """A tokenizer that takes a word for a token, and is set to cut its input short."""
    truncation = {"direction": "Right", "max_length": 4, "strategy": "LongestFirst", "stride": 0}
    tokenizer = {
        "version": "1.0",
        "truncation": truncation,
        "added_tokens": [],
        "pre_tokenizer": {"type": "WhitespaceSplit"},
        "model": {"type": "WordLevel", "vocab": {"?": 0}, "unk_token": "?"},
    }
    settings = {"bos_token": {"content": "<s>"}, "chat_template": TEMPLATE}
    (tmp_path / "tokenizer.json").write_text(json.dumps(tokenizer))
    (tmp_path / "tokenizer_config.json").write_text(json.dumps(settings))
    return tmp_path


async def counted(gateway, body, route=CHAT):
    return int((await gateway.post(body, route)).headers["x-sortedf-prompt-tokens"])


@pytest.mark.parametrize("local", [False, True])
async def test_token_ids_and_lists_of_prompts_are_served_and_counted(rig, folder, local):
    engine, gateway = await rig.pair(Call.finish, tokenizer=str(folder) if local else None)
    prompts = [1, 2, 3], [[1], [2, 3]], ["a", "b"], ["a b"] * 20, ["a", ""]
    counts = [await counted(gateway, {"prompt": each, "n": 2}, COMPLETIONS) for each in prompts]
    assert counts == [3, 3, 2, 40, 1]
    assert [record.sequences for record in gateway.records] == [2, 4, 4, 40, 4]
    assert [call.json["prompt"] for call in engine.calls] == list(prompts)


async def test_a_tokenizer_counts_with_the_chat_template_and_the_engine_is_not_asked(rig, folder):
    engine, gateway = await rig.pair(Call.finish, tokenizer=str(folder))
    assert await counted(gateway, chat("one two three")) == 6
    assert await counted(gateway, chat("one", tools=[{}, {}], add_generation_prompt=False)) == 5
    assert await counted(gateway, {"messages": [{"role": "bad", "content": "one"}]}) == 1 + 4
    assert not engine.asked("/tokenize")


def test_a_template_file_beats_the_settings(folder):
    (folder / "chat_template.jinja").write_text("{% generation %}a b{% endgeneration %}")
    tokenizer = LocalTokenizer.load(str(folder / "tokenizer.json"))
    assert tokenizer.count(read_prompt(CHAT, chat())) == 2


def test_a_tokenizer_that_cannot_be_loaded_names_the_flag(folder):
    (folder / "tokenizer.json").write_text("{")
    for name in (folder, folder / "missing", "~nobody-at-all/x"):
        with pytest.raises(UserError, match=r"--tokenizer .*cannot load it"):
            LocalTokenizer.load(str(name))


async def test_a_stream_and_health_go_on_while_a_large_prompt_is_counted(rig, folder, monkeypatch):
    def blocked(self, prompt):
        counting.set()
        assert may_go.wait(30)
        return count(self, prompt)

    counting, may_go, count = threading.Event(), threading.Event(), LocalTokenizer.count
    engine, gateway = await rig.pair(lambda call: call.tokens(), tokenizer=str(folder))
    stream = await gateway.open({"prompt": "a", "stream": True}, COMPLETIONS)
    monkeypatch.setattr(LocalTokenizer, "count", blocked)
    large = asyncio.create_task(counted(gateway, chat("word " * 200_000)))
    await until(counting.is_set)
    engine.release()
    assert (await stream.read()).endswith(b"[DONE]\n\n")
    assert (await gateway.get("/health")).status == 200
    may_go.set()
    assert await large == 200_003


async def reserved(engine, gateway, body, route=COMPLETIONS):
    """While it runs: the header of a finished answer has the engine's usage, not the estimate."""
    answer = gateway.post(body, route)
    call = await engine.next_call()
    (job,) = gateway.view_of(engine).state.jobs
    call.finish()
    await answer
    return job.prompt_tokens


async def test_a_text_too_large_to_tokenize_is_estimated(rig):
    engine, gateway = await rig.pair()
    assert await reserved(engine, gateway, {"prompt": "a" * (8 << 20)}) == 2 << 20
    assert not engine.asked("/tokenize")


@pytest.mark.parametrize("answer", [(404, {}), (500, {}), (200, {"tokens": []}), None])
async def test_without_a_tokenize_route_the_ratio_is_learned_from_usage(rig, answer):
    engine, gateway = await rig.pair(timeouts={"probe_s": 3 if answer else 0.75})
    engine.pages["/tokenize"] = lambda call: answer
    body = {"prompt": "sixteen-letters " * 100}
    assert await reserved(engine, gateway, body) == 400
    assert await reserved(engine, gateway, body) == pytest.approx(100, abs=4)


async def test_the_round_trip_is_skipped_only_with_a_trusted_ratio_and_ample_room(rig):
    engine, gateway = await rig.pair(Call.finish, kv_tokens=1000)
    for _ in range(40):
        await gateway.post(sized(20))
    assert engine.asked("/tokenize") == 32
    for _ in range(2):
        await gateway.post(sized(400))
    assert engine.asked("/tokenize") == 34


def test_a_long_chat_template_does_not_skew_the_estimate_of_short_or_long_prompts():
    ratio, sizes = TokenRatio(), (12, 120, 12_000)
    for size in sizes * 20:
        ratio.learn(size, 1, 35 + size // 3)
    assert [ratio.estimate(read_prompt(CHAT, chat("a" * size))) for size in sizes] == [39, 75, 4035]


async def test_a_burst_does_not_flood_the_tokenize_route(rig):
    engine, gateway = await rig.pair(Call.finish, timeouts={"probe_s": 30})
    count, engine.pages["/tokenize"] = engine.pages["/tokenize"], lambda call: None
    answers = [gateway.post(chat()) for _ in range(100)]
    await until(lambda: len(gateway.service.exchanges) == 100 and engine.asked("/tokenize") >= 64)
    await engine.probed()
    assert engine.asked("/tokenize") == 64
    engine.pages["/tokenize"] = count
    for call in [each for each in engine.page_calls if not each.ended]:
        call.reply(*count(call))
    await asyncio.gather(*answers)


def history(*sizes):
    """Each word is a token of five bytes."""
    return {"messages": [{"role": "user", "content": "word " * size} for size in sizes]}


def words_counted(engine):
    return [each.body.count(b"word") for each in engine.page_calls if each.method == "POST"]


async def test_a_long_history_is_counted_once_and_then_only_what_is_new_in_it(rig):
    engine, gateway = await rig.pair(kv_tokens=100_000)
    turns = history(10_000), history(10_000, 100), history(10_000, 100, 5000)
    tokens = [await reserved(engine, gateway, each, CHAT) for each in turns]
    assert tokens == pytest.approx([10_000, 10_100, 15_100], abs=10)
    assert words_counted(engine) == [10_000, 5000]
    assert all("messages" in each.json for each in engine.page_calls if each.body)


async def test_what_is_new_is_always_counted_where_an_overflow_fails_every_request(rig):
    engine, gateway = await rig.pair(Call.finish, kind="llamacpp", kv_budget=100_000)
    for turn in (history(10_000), history(10_000, 100)):
        await gateway.post(turn)
    assert words_counted(engine) == [10_000, 100]


def test_few_counts_are_remembered():
    histories, blocks = Histories(), blocks_of(read_prompt(CHAT, history(10_000)))
    histories.remember(Marks.of(blocks), 10_000)
    assert histories.find(blocks).tokens == 10_000
    for key in range(20_000):
        histories.remember(Marks((key,), (1.0,)), 1)
    assert histories.find(blocks) is None


@pytest.mark.parametrize(
    ("route", "body"),
    [
        ("/v1/messages", {"system": "a b", "tools": [{"name": "f"}], **history(1, 1)}),
        ("/v1/responses", {"instructions": "a", "input": [{"role": "developer", "content": "b"}]}),
        ("/v1/responses", {"input": [{"content": "a"}, {"role": "system", "content": "b"}]}),
    ],
)
async def test_another_apis_chat_is_counted_in_a_form_that_every_template_takes(rig, route, body):
    engine, gateway = await rig.pair(Call.finish)
    await gateway.post(body, route)
    (asked,) = (each for each in engine.page_calls if each.path == "/tokenize")
    roles = [each["role"] for each in asked.json["messages"]]
    assert roles in (["system", "user"], ["system"], ["user"])


async def test_a_chat_that_the_template_refuses_is_counted_as_text(rig):
    engine, gateway = await rig.pair()
    count = engine.pages["/tokenize"]
    engine.pages["/tokenize"] = lambda call: (400, {}) if "messages" in call.json else count(call)
    assert await reserved(engine, gateway, chat("incomprehensibilities " * 50), CHAT) == 54
