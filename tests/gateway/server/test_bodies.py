"""What a body may cost, and what is taken out of it."""

import asyncio
import json
import random
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.dialects import values
from gateway.dialects.values import CONTAINER_VALUES, values_over
from gateway.server.lines import run_line
from tests.support.engine import MODEL, Call
from tests.support.gateway import CHAT, COMPLETIONS, chat

# As docs/operations.md states them.
BYTES_PER_BYTE, BYTES_PER_VALUE = 24, 100
JSON = st.recursive(
    st.none() | st.integers() | st.text('\\",[{}]:a\u00e9'),
    lambda inner: st.lists(inner) | st.dictionaries(st.text('\\",{'), inner),
)


def counted(value):
    if not isinstance(value, list | dict):
        return 0
    inner = [*value, *value.values()] if isinstance(value, dict) else value
    return CONTAINER_VALUES + max(0, len(inner) - 1) + sum(map(counted, inner))


@given(JSON, st.integers(1, 9))
def test_values_are_counted_outside_strings_wherever_chunks_end(document, chunk_bytes):
    raw, count = json.dumps(document).encode(), counted(document)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(values, "_CHUNK_BYTES", chunk_bytes)
        assert (values_over(raw, max(0, count - 1)), values_over(raw, count)) == (count, 0)


@pytest.mark.parametrize("route", [CHAT, "/v1/embeddings"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
async def test_too_many_values_are_refused_before_they_are_built(rig, route, encoding):
    engine, gateway = await rig.pair(Call.finish)
    text = '{"user":"\u2200","messages":[' + "{}," * 1_000_000 + "{}]}"  # In UTF-16 it has a 0x22.
    body = text.encode(encoding)
    tracemalloc.start()
    answer = await gateway.post(body, route, {"content-type": "application/json"})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (answer.status, answer.code, engine.calls) == (413, "too_large", [])
    assert peak < 6 * len(body)


async def test_brackets_in_text_are_no_values(rig):
    _, gateway = await rig.pair(Call.finish, limits={"max_body_values": 100})
    assert (await gateway.post(chat('{"a":[[],[]]},\\' * 200))).status == 200
    assert (await gateway.post(chat(extra=[0] * 100))).status == 413


def any_shape(rng):
    """One small value, repeated in one of the places that the gateway reads."""
    text = rng.choice(["", "a", "ab", "a b", "\u00e9", "\U0001f600" + "a" * 9000, "\ud83d" * 50])
    unit = rng.choice(
        [
            *({}, [], [[[]]], 1, 300, 0.5, text, {text: text}, {"role": "user", "content": text}),
            *({"type": "image"}, {"text": text}, {"role": "tool", "name": text, "x": "a b"}),
        ]
    )
    many = [unit] * rng.choice([100_000 // (len(json.dumps(unit)) + 1), 20])
    route, fields = rng.choice(
        [
            (CHAT, {"messages": many}),
            (CHAT, {"messages": many, "priority": 1}),
            (CHAT, chat(many)),
            (CHAT, chat(tools=many)),
            (CHAT, chat(documents=many)),
            (CHAT, chat(unknown=many)),
            (CHAT, chat(unknown={f"{number:x}": unit for number in range(len(many))})),
            (COMPLETIONS, {"prompt": many}),
            ("/v1/responses", {"input": many}),
            ("/v1/messages", chat(system=many)),
            ("/v1/embeddings", {"input": many}),
        ]
    )
    document = {"model": MODEL, **fields}
    text = json.dumps(document, separators=(",", ":"), ensure_ascii=False)
    return route, text.encode(errors="backslashreplace"), counted(document)


@pytest.mark.parametrize("seed", range(40))
async def test_a_body_of_any_shape_takes_bounded_memory_even_in_a_crowd(rig, seed):
    engine, gateway = await rig.pair(lambda call: call.reply(400, {}), kv_tokens=10**9)
    engine.pages["/tokenize"] = lambda call: (200, {"count": 10})
    await run_line(gateway.service, CHAT, json.dumps(chat()).encode())  # It warms the gateway up.
    route, body, count = any_shape(random.Random(seed))
    crowd = 3
    tracemalloc.start()
    answers = await asyncio.gather(*(run_line(gateway.service, route, body) for _ in range(crowd)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert {each.status for each in answers} == {400}
    assert peak < crowd * BYTES_PER_BYTE * len(body) + BYTES_PER_VALUE * count + (1 << 20)


@pytest.mark.parametrize("observe", [False, True])
async def test_a_client_cannot_choose_its_place_inside_the_engine(rig, observe):
    engine, gateway = await rig.pair(Call.finish, observe=observe)
    kept = chat("half \ud83d \u00e9", seed=2**70, nvext={"agent_hints": {"osl": 5}})
    sent = kept | {"priority": -9, "routed_dp_rank": 0, "data_parallel_rank": 1}
    sent["nvext"] = {"agent_hints": {"osl": 5, "priority": 9}}
    names = ("X-data-parallel-rank", "X-Vllm-Priority", "x-override-priority")
    await gateway.post(sent, headers=dict.fromkeys(names, "1"))
    assert engine.calls[0].json == (sent if observe else kept)
    assert not engine.calls[0].headers.keys() & {each.lower() for each in names}
