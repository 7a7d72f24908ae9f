import random

import pytest

from gateway.dialects import read_prompt
from gateway.dialects.chat import CHAT
from gateway.dialects.completions import COMPLETIONS
from gateway.estimation.prefix import blocks_of, opening_of
from tests.gateway.scheduling.build import common_tokens


def prefix_of(prompt, tokens):
    return blocks_of(prompt).prefix(prompt, tokens, [768] * len(prompt.media))


def text(size, seed=0):
    return "".join(random.Random(seed).choices("abc é字", k=size))


def prefix(*contents, **fields):
    messages = [{"role": "user", "content": each} for each in contents]
    return prefix_of(read_prompt(CHAT, {"messages": messages, **fields}), 100_000)


@pytest.mark.parametrize("messages", [1, 2, 15, 16, 17, 300])
def test_a_later_turn_has_one_of_the_last_two_keys_of_an_earlier_one(messages):
    history = [text(200 + 37 * index, index) for index in range(messages)]
    earlier = prefix(*history).keys
    assert earlier[-1] in prefix(*history, "More.").keys
    assert set(earlier[-2:]) & set(prefix(*history[:-1], history[-1] + "More.").keys)


@pytest.mark.parametrize("contents", [["word " * 800_000], ["word " * 20] * 4000])
def test_keys_are_few_and_leave_little_uncovered(contents):
    keys, ends = prefix(*contents)
    assert len(set(keys)) == len(keys) < 400
    assert list(ends) == sorted(ends) and 97_900 <= ends[-1] <= 100_000


def test_conversations_with_one_long_system_prompt_differ_from_their_first_turn():
    first, second = (prefix(text(80_000), question) for question in ("Why?", "How?"))
    assert first.keys[:-1] == second.keys[:-1] and first.keys[-1] != second.keys[-1]


def test_a_key_stands_for_all_before_it_and_for_the_model_and_the_salt():
    plain = set(prefix("a" + text(5000)).keys)
    assert not plain & set(prefix("b" + text(5000)).keys)
    for fields in ({"model": "other"}, {"cache_salt": "mine"}):
        assert not plain & set(prefix("a" + text(5000), **fields).keys)


def test_keys_are_the_same_in_every_process_and_release():
    """Replicas compare them through Redis."""
    assert list(prefix("a" * 200, model="m").keys) == [8576471410511888425, -1167191026942573527]


def test_token_ids_are_cut_by_the_token():
    def ids(given):
        return prefix_of(read_prompt(COMPLETIONS, {"prompt": given}), len(given))

    assert common_tokens(ids([*range(70), 1]), ids([*range(70), 2]).keys) == 64
    assert not ids([-1] * 100).keys


def test_an_image_is_part_of_the_prefix_and_does_not_end_it():
    def with_image(url):
        return prefix(text(500), [{"type": "image_url", "image_url": {"url": url}}], text(500))

    first, same, other = with_image("a"), with_image("a"), with_image("b")
    assert common_tokens(first, set(same.keys)) == 100_000 + 768
    assert common_tokens(first, set(other.keys)) < 50_000


def test_an_equal_key_has_equal_keys_before_it_however_the_text_is_split():
    whole, split = prefix("a" * 1000).keys, prefix("a" * 200, "a" * 800).keys
    assert set(whole) & set(split) == {whole[0]}


def test_every_turn_of_a_conversation_has_its_opening():
    def opening(*turns):
        messages = [{"role": role, "content": content} for role, content in turns]
        return opening_of(read_prompt(CHAT, {"messages": messages}))

    system, long = ("system", "Be brief."), text(5000)
    first = opening(system, ("user", long))
    assert first == opening(system, ("user", long), ("assistant", "No."), ("user", "Why?"))
    assert first != opening(system, ("user", long + "Another task."))
    assert opening(("user", long)) == opening(("user", long + "More."))
