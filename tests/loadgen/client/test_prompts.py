import pytest

from loadgen.client import LoadOptions
from loadgen.client.prompts import request_body
from loadgen.request import Request
from loadgen.workload.turns import Turn


def shared_tokens(first, second):
    return next((n for n, each in enumerate(second) if each != first[n]), len(second))


def tokens(request, number, token_ids=False, seed=0):
    options = LoadOptions(api="completions", token_ids=token_ids, seed=seed)
    prompt = request_body(Turn(request, number), "m", options)["prompt"]
    return prompt if token_ids else prompt.split()


@pytest.mark.parametrize("token_ids", [False, True])
@pytest.mark.parametrize(
    ("length", "ids", "shared"),
    [
        (100, (1, 2, 3), 48),
        (100, (1, 2, 9), 32),
        (40, (1, 2, 3), 40),
        (100, (9, 2), 0),
        (99, (), 0),
    ],
)
def test_prompts_have_their_length_and_share_what_the_ids_say(token_ids, length, ids, shared):
    first = tokens(Request(0, 100, 1, (1, 2, 3), 16), 0, token_ids)
    second = tokens(Request(0, length, 1, ids, 16), 1, token_ids)
    assert len(second) == length
    assert shared_tokens(first, second) == shared


def test_another_seed_shares_nothing():
    request = Request(0, 50, 1, (1,), 16)
    assert shared_tokens(tokens(request, 0, seed=1), tokens(request, 0, seed=2)) == 0


def test_a_hidden_length_shows_in_one_field_only():
    options = LoadOptions(hide_lengths=True)
    short, long = (request_body(Turn(Request(0, 30, each), 0), "m", options) for each in (1, 900))
    assert (short.pop("sim_output_tokens"), long.pop("sim_output_tokens")) == (1, 900)
    assert short == long


def test_real_messages_are_sent_as_they_are_and_lengths_are_forced():
    messages = [{"role": "user", "content": "héllo", "name": "x"}]
    body = request_body(
        Turn(Request(0, 30, 5, messages=messages), 0), "m", LoadOptions(stream=False)
    )
    assert body == {"model": "m", "messages": messages, "max_tokens": 5, "ignore_eos": True}
