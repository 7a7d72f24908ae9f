import gzip

import pytest

from gateway.batches import validation
from tests.support.batches import ids, line, lines
from tests.support.engine import MODEL, Call
from tests.support.gateway import CHAT, chat

BOM = b"\xef\xbb\xbf"


@pytest.mark.parametrize(
    "content",
    [
        BOM + lines(2),
        BOM + b"\n" + line(0) + BOM + line(1),
        lines(2).replace(b"\n", b"\r\n"),
        b"\n \t\r\n" + lines(2).replace(b"\n", b"\n\n"),
        lines(2).rstrip(),
        line(0, chat("half an emoji \ud83d")) + line(1).replace(b" 1", "\u2028\x85é".encode()),
        line(0, {"messages": [{"content": "no model"}]}) + line(1, {"messages": [{"content": ""}]}),
    ],
)
async def test_files_as_people_save_them_run_whole(start, content):
    _, _, user = await start(Call.finish)
    assert await user.answered(await user.submit(content)) == ids(2)


@pytest.mark.parametrize(
    ("third_line", "code"),
    [
        (b'{"custom_id": "cut', "invalid_json_line"),
        (b"[]", "invalid_json_line"),
        (b"[" * 5000, "invalid_json_line"),
        (line("é").replace(b"\\u00e9", b"\xe9"), "invalid_json_line"),
        (line(0), "duplicate_custom_id"),
        (line(""), "invalid_custom_id"),
        (line("x" * 513), "invalid_custom_id"),
        (line(1).replace(b'"1"', b"1"), "invalid_custom_id"),
        (line(1, method="GET"), "invalid_method"),
        (line(1, url="/v1/completions"), "mismatched_url"),
        (line(1, "text"), "invalid_body"),
        (line(1, chat(model="unknown")), "model_not_found"),
        (line(1, chat(model=["m"])), "model_not_found"),
        (line(1, chat(model="other")), "mismatched_model"),
        (line(1, chat("x" * 10_000)), "line_too_large"),
    ],
    ids=lambda value: value[:20],
)
async def test_a_bad_file_fails_with_the_line_and_the_cause(start, third_line, code):
    engine, _, user = await start(limits={"max_body_bytes": 10_000})
    engine.models = (MODEL, "other")
    batch = await user.poll(await user.submit(line(0) + b"\n" + third_line))

    assert batch.status == "failed"
    assert [(each.line, each.code) for each in batch.errors.data] == [(3, code)]
    assert not engine.calls


@pytest.mark.parametrize(
    ("content", "said", "errors"),
    [
        (b"", "no requests", 1),
        (b"\n\n", "no requests", 1),
        (lines(2).decode().encode("utf-16"), "UTF-8", 1),
        (gzip.compress(lines(2)), "not compressed", 1),
        (b"a,b\n" * 1000, "not valid JSON", 20),
    ],
    ids=range(5),
)
async def test_a_file_of_another_kind_says_so_briefly(start, content, said, errors):
    _, _, user = await start()
    batch = await user.poll(await user.submit(content))
    assert (batch.status, len(batch.errors.data)) == ("failed", errors)
    assert said in batch.errors.data[0].message


@pytest.mark.parametrize(
    ("endpoint", "body", "at"),
    [
        (CHAT, chat(), 5),
        ("/v1/embeddings", {"input": ["a", "b"]}, 3),
        ("/v1/embeddings", {"input": [1, 2]}, 5),
    ],
)
async def test_requests_and_embedding_inputs_are_limited(start, monkeypatch, endpoint, body, at):
    monkeypatch.setattr(validation, "MAX_REQUESTS", 4)
    _, _, user = await start()
    content = b"".join(line(number, body, endpoint) for number in range(9))
    batch = await user.poll(await user.submit(content, endpoint))
    assert [(each.line, each.code) for each in batch.errors.data] == [(at, "too_many_requests")]
