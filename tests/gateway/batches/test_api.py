import asyncio
import json
import stat

import aiohttp
import openai
import pytest

from gateway.batches import api, upload
from tests.support.batches import User, ids, line, lines
from tests.support.engine import MODEL, Call
from tests.support.gateway import CHAT, chat
from tests.support.waiting import until


def embed(call):
    call.reply(200, {"data": [{"embedding": [0.5]}], "usage": {"prompt_tokens": 2}})


@pytest.mark.parametrize(
    ("endpoint", "body", "script", "output_tokens"),
    [
        (CHAT, chat("two words", stream=True, stream_options={}), Call.finish, 3),
        ("/v1/completions", {"model": MODEL, "prompt": "two words"}, Call.finish, 3),
        ("/v1/responses", {"model": MODEL, "input": "two words"}, Call.finish, 3),
        ("/v1/embeddings", {"model": MODEL, "input": "two words"}, embed, 0),
    ],
)
async def test_a_batch_runs_from_upload_to_download(start, endpoint, body, script, output_tokens):
    engine, gateway, user = await start(script)
    content = b"".join(line(number, body, endpoint) for number in range(300))
    created = await user.submit(content, endpoint, metadata={"job": "<é>"})
    assert (created.status, created.expires_at - created.created_at) == ("validating", 86_400)

    assert await user.answered(created) == ids(300)
    batch = await user.batches.retrieve(created.id)
    openai.types.Batch.model_validate(batch.to_dict())
    assert (batch.status, batch.model, batch.metadata) == ("completed", MODEL, {"job": "<é>"})
    assert batch.request_counts.to_dict() == {"total": 300, "completed": 300, "failed": 0}
    assert (batch.usage.input_tokens, batch.usage.output_tokens) == (600, 300 * output_tokens)
    assert batch.created_at <= batch.in_progress_at <= batch.finalizing_at <= batch.completed_at
    assert batch.error_file_id is None
    responses = [each["response"] for each in await user.results(batch.output_file_id)]
    assert {each["request_id"] for each in responses} == {call.id for call in engine.calls}
    assert all(each["status_code"] == 200 and each["body"]["usage"] for each in responses)
    assert len(engine.calls) == 300
    assert not any(call.streamed for call in engine.calls)
    assert all(record.background for record in gateway.records)
    output = await user.files.retrieve(batch.output_file_id)
    assert output.purpose == "batch_output"
    assert output.bytes == len((await user.files.content(output.id)).content)


@pytest.mark.parametrize("numbers", [1, 300_000])
async def test_an_answer_of_any_size_is_kept_as_the_engine_wrote_it(start, numbers):
    answer = {"usage": {"prompt_tokens": 7}, "data": [0.5] * numbers, "odd": [2**70, "\ud83d\n"]}
    _, _, user = await start(lambda call: call.reply(200, json.dumps(answer, indent=1).encode()))
    route = "/v1/embeddings"
    batch = await user.poll(await user.submit(line(0, {"input": "text"}, route), route))
    (result,) = await user.results(batch.output_file_id)
    assert (result["response"]["body"], batch.usage.input_tokens) == (answer, 7)


async def test_lines_that_are_refused_go_to_the_error_file(start):
    _, _, user = await start(lambda call: call.reply(400, {"error": {"message": "too long"}}))
    batch = await user.poll(await user.submit(line("a") + line("b", {"model": MODEL})))

    assert (batch.status, batch.output_file_id) == ("completed", None)
    errors = {each["custom_id"]: each for each in await user.results(batch.error_file_id)}
    assert [errors[each]["response"]["status_code"] for each in "ab"] == [400, 400]
    assert errors["a"]["response"]["body"] == {"error": {"message": "too long"}}
    assert errors["b"]["response"]["body"]["error"]["param"] == "messages"


async def test_files_are_listed_in_pages_even_while_they_are_deleted(start, folder):
    _, _, user = await start()
    made = [(await user.upload(b"%d" % number)).id for number in range(5)]

    assert [each.id async for each in user.files.list(limit=2)] == made[::-1]
    assert [each.id async for each in user.files.list(limit=2, order="asc")] == made
    assert not (await user.files.list(purpose="batch_output")).data
    assert (await user.files.wait_for_processing(made[0])).bytes == 1
    async for each in user.files.list(limit=2):
        assert (await user.files.delete(each.id)).deleted
    assert not list((folder / "files").iterdir())
    with pytest.raises(openai.NotFoundError):
        await user.files.content(made[0])


async def test_batches_are_listed_in_pages_newest_first(start):
    _, _, user = await start(Call.finish)
    made = [(await user.submit(lines(1))).id for _ in range(4)]
    assert [each.id async for each in user.batches.list(limit=2)] == made[::-1]
    assert not (await user.batches.list(limit=4)).has_more


async def test_a_tenant_sees_only_its_own(start, rig):
    _, gateway, _ = await start(Call.finish)
    owner, other = [await rig.enter_async_context(User(gateway, tenant=each)) for each in "ab"]
    batch = await owner.poll(await owner.submit(lines(1)))

    assert gateway.records[0].tenant == "a"
    assert not (await other.files.list()).data
    assert not (await other.batches.list()).data
    for call in (
        other.batches.retrieve(batch.id),
        other.batches.cancel(batch.id),
        other.files.retrieve(batch.input_file_id),
        other.files.content(batch.output_file_id),
        other.files.delete(batch.input_file_id),
        other.batches.create(
            input_file_id=batch.input_file_id, endpoint=CHAT, completion_window="24h"
        ),
    ):
        with pytest.raises(openai.NotFoundError):
            await call


async def test_the_routes_need_a_key_where_others_do(start, rig, folder):
    _, gateway, stranger = await start(Call.finish, environ={"SORTEDF_API_KEYS": "sk-secret-key"})
    with pytest.raises(openai.AuthenticationError):
        await stranger.upload(lines(1))
    user = await rig.enter_async_context(User(gateway, "sk-secret-key"))
    assert await user.answered(await user.submit(lines(1))) == ids(1)
    assert not any(b"sk-secret" in each.read_bytes() for each in folder.rglob("*.sqlite*"))


async def test_names_and_ids_never_become_paths_and_the_folder_is_private(start, folder):
    _, gateway, user = await start(Call.finish)
    file = await user.upload(lines(1), "../../名前.jsonl")
    await user.poll(await user.submit(lines(1)))

    assert file.filename == "../../名前.jsonl"
    assert list(folder.parent.iterdir()) == [folder]
    assert not any(
        stat.S_IMODE(each.stat().st_mode) & 0o77 for each in [folder, *folder.rglob("*")]
    )
    for name in ("..%2Findex.sqlite", "%00", "%ff", "x" * 5000):
        assert (await gateway.get(f"/v1/files/{name}/content")).status == 404


@pytest.mark.parametrize(
    "wrong",
    [
        {"endpoint": "/v1/images/generations"},
        {"endpoint": []},
        {"completion_window": "1h"},
        {"input_file_id": 7},
        {"metadata": {"a": 1}},
        {"metadata": dict.fromkeys("abcdefghijklmnopq", "")},
        {"output_expires_after": {"anchor": "created_at", "seconds": 5}},
    ],
)
async def test_a_bad_request_for_a_batch_names_the_field(start, wrong):
    _, _, user = await start()
    good = {"input_file_id": "file-0", "endpoint": CHAT, "completion_window": "24h"}
    with pytest.raises(openai.BadRequestError) as raised:
        await user.batches.create(**good | wrong)
    assert raised.value.param in wrong


@pytest.mark.parametrize(
    ("content_type", "body"),
    [
        ("application/json", b"{}"),
        ("multipart/form-data", b""),
        ("multipart/form-data; boundary=b", b"no form"),
        ("multipart/form-data; boundary=b", b"--b\r\n\r\nnameless\r\n--b--\r\n"),
        (
            "multipart/form-data; boundary=b",
            b'--b\r\nContent-Disposition: form-data; name="purpose"\r\n\r\nbatch\r\n'
            b'--b\r\nContent-Disposition: form-data; name="file"\r\n\r\ncut short',
        ),
    ],
)
async def test_a_bad_form_is_refused_and_leaves_nothing(start, folder, content_type, body):
    _, gateway, _ = await start()
    assert (await gateway.post(body, "/v1/files", {"content-type": content_type})).status == 400
    assert not list((folder / "files").iterdir())


async def test_an_upload_whose_client_hangs_up_leaves_nothing(start, folder):
    _, gateway, user = await start(limits={"max_tenant_batch_bytes": 3 << 20})

    async def stalling():
        yield b"x" * (2 << 20)
        await asyncio.Event().wait()

    form = aiohttp.FormData({"purpose": "batch"})
    form.add_field("file", stalling(), filename="in.jsonl")
    sending = asyncio.ensure_future(gateway.session.post("/v1/files", data=form))
    await until(lambda: sum(each.stat().st_size for each in folder.glob("files/*")) > 1 << 20)
    with pytest.raises(openai.APIStatusError, match="max_tenant_batch_bytes"):
        await user.upload(b"x" * (2 << 20))
    sending.cancel()
    await until(lambda: not list(folder.glob("files/*")))
    await user.upload(b"x" * (2 << 20))


async def test_limits_on_files_and_on_disk_use(start, rig, folder, monkeypatch):
    monkeypatch.setattr(upload, "MAX_FILE_BYTES", 60_000)
    limits = {"max_tenant_batch_bytes": 100_000, "max_batch_dir_bytes": 150_000}
    _, gateway, first = await start(limits=limits)
    second, third = [await rig.enter_async_context(User(gateway, tenant=each)) for each in "ab"]
    kept = await first.upload(b"x" * 60_000)
    await second.upload(b"x" * 60_000)

    for user, size, cause in (
        (third, 1_000_000, "over the limit of 60000"),
        (first, 60_000, "max_tenant_batch_bytes"),
        (third, 60_000, "max_batch_dir_bytes"),
    ):
        with pytest.raises(openai.APIStatusError, match=cause) as raised:
            await user.upload(b"x" * size)
        assert raised.value.status_code == 413
    assert len(list(folder.glob("files/*"))) == 2
    await first.files.delete(kept.id)
    await third.upload(b"x" * 60_000)


async def test_open_batches_are_bounded(start, monkeypatch):
    monkeypatch.setattr(api, "MAX_OPEN_OF_TENANT", 2)
    _, _, user = await start()
    made = await asyncio.gather(*(user.submit(lines(1)) for _ in range(4)), return_exceptions=True)
    assert sum(isinstance(each, openai.RateLimitError) for each in made) == 2


async def test_files_and_batches_are_deleted_when_they_expire(start, folder, clock):
    _, gateway, user = await start(Call.finish)
    hour = {"anchor": "created_at", "seconds": 3600}
    await user.upload(b"x", expires_after=hour)
    batch = await user.poll(await user.submit(lines(1), output_expires_after=hour))
    assert len((await user.files.list()).data) == 3

    clock.hours = 2
    assert [each.id for each in (await user.files.list()).data] == [batch.input_file_id]
    await until(lambda: len(list(folder.glob("files/*"))) == 1)
    clock.hours = 30 * 24 + 1
    await until(lambda: not list(folder.glob("files/*")))
    with pytest.raises(openai.NotFoundError):
        await user.poll(batch, lambda _: False)
    assert await gateway.metric("batch_stored_bytes") == 0


async def test_an_input_deleted_while_its_batch_runs_goes_when_the_batch_ends(start, folder):
    engine, _, user = await start()
    batch = await user.submit(lines(500))
    await user.files.delete(batch.input_file_id)
    assert not (await user.files.list()).data
    engine.release()
    assert await user.answered(batch) == ids(500)
    await until(lambda: not (folder / "files" / batch.input_file_id).exists())
