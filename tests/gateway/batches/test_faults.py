"""Whatever happens, each line ends with exactly one result."""

import errno
import os
import shutil
import sqlite3
from contextlib import asynccontextmanager, closing
from pathlib import Path

import openai
import pytest

from gateway.batches.store import VERSION, Store
from gateway.errors import UserError
from tests.support.batches import User, asked, ids, lines
from tests.support.engine import Call
from tests.support.gateway import running_gateway
from tests.support.waiting import until


@asynccontextmanager
async def user_of(engine, folder):
    async with running_gateway(engine, batch_dir=folder) as gateway, User(gateway) as user:
        yield user


async def finish_some(engine, user, batch, count):
    calls = [await engine.next_call() for _ in range(count)]
    for call in calls:
        call.finish()
    await user.completed(batch, count)
    return sorted(map(asked, calls))


@pytest.mark.parametrize("ending", ["cancelled", "expired"])
async def test_a_batch_that_is_stopped_keeps_what_had_finished(start, clock, ending):
    engine, gateway, user = await start()
    batch = await user.submit(lines(1000))
    finished = await finish_some(engine, user, batch, 3)
    assert await gateway.metric("batch_unfinished_lines") == 997
    if ending == "cancelled":
        assert (await user.batches.cancel(batch.id)).status == "cancelling"
    else:
        clock.hours = 24

    assert await user.answered(batch) == finished
    batch = await user.batches.retrieve(batch.id)
    errors = await user.results(batch.error_file_id)
    assert batch.status == ending
    assert batch.request_counts.to_dict() == {"total": 1000, "completed": 3, "failed": 997}
    assert sorted(finished + [each["custom_id"] for each in errors]) == ids(1000)
    assert {each["error"]["code"] for each in errors} == {f"batch_{ending}"}
    await until(lambda: not engine.open)


async def test_a_batch_waits_for_its_first_engine_and_can_be_cancelled_meanwhile(rig, folder):
    engine = await rig.engine(Call.finish, up=False)
    async with user_of(engine, folder) as user:
        kept, dropped = await user.submit(lines(3)), await user.submit(lines(3))
        await user.poll(await user.batches.cancel(dropped.id))
        assert (await user.batches.cancel(dropped.id)).status == "cancelled"
        await engine.start()
        assert await user.answered(kept) == ids(3)
        with pytest.raises(openai.BadRequestError, match="completed"):
            await user.batches.cancel(kept.id)


async def test_a_restart_runs_only_the_unfinished_lines_and_drops_a_torn_write(rig, folder):
    engine = await rig.engine()
    async with user_of(engine, folder) as user:
        batch = await user.submit(lines(200))
        finished = await finish_some(engine, user, batch, 3)
    (output,) = (each for each in folder.glob("files/*") if each.name != batch.input_file_id)
    output.write_bytes(output.read_bytes() + b'{"custom_id": "torn' * 10_000)
    (orphan := output.with_name("file-" + "0" * 32)).touch()

    engine.release()
    async with user_of(engine, folder) as user:
        assert await user.answered(batch) == ids(200)
    assert sorted(each for each in map(asked, engine.calls) if each in finished) == finished
    assert not orphan.exists()


async def test_a_drain_saves_the_running_lines_and_starts_no_more(rig, folder):
    engine = await rig.engine()
    backend = {"url": engine.url, "max_sequences": 1}
    async with running_gateway(backend, batch_dir=folder) as gateway, User(gateway) as user:
        batch = await user.submit(lines(300))
        call = await engine.next_call()
        gateway.service.spawn(gateway.service.drain())
        await until(lambda: len(gateway.service.exchanges) == 1)
        with pytest.raises(openai.InternalServerError, match="shutting down"):
            await user.submit(lines(1))
        call.finish()
        await until(lambda: not gateway.service.exchanges)
    assert len(engine.calls) == 1

    engine.release()
    async with user_of(engine, folder) as user:
        assert await user.answered(batch) == ids(300)
    assert len(engine.calls) == 300


async def test_lines_outlast_the_death_of_their_engine(start):
    engine, gateway, user = await start(limits={"max_background_wait_s": 0.2})
    batch = await user.submit(lines(200))
    await finish_some(engine, user, batch, 3)
    engine.kill()
    gateway.records.clear()
    await until(lambda: any(each.outcome == "wait_expired" for each in gateway.records))
    engine.release()
    await engine.start()
    assert await user.answered(batch) == ids(200)


@pytest.mark.parametrize("status", [200, 500])
async def test_a_line_that_always_breaks_fails_alone(start, status):
    def script(call):
        call.reply(status, b"<html>") if asked(call) == "5" else call.finish()

    _, _, user = await start(script)
    batch = await user.poll(await user.submit(lines(6)))
    assert await user.answered(batch) == ids(5)
    (error,) = await user.results(batch.error_file_id)
    assert error["custom_id"] == "5"
    assert "<html>" in (error["error"] or error["response"]["body"]["error"])["message"]


async def test_a_full_disk_pauses_a_batch_and_loses_nothing(start, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    engine, _, user = await start()
    batch = await user.submit(lines(1000))
    await finish_some(engine, user, batch, 3)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        engine.release()
        paused = await user.poll(batch, lambda batch: batch.errors)
        assert "No space left" in paused.errors.data[0].message
        assert (paused.status, paused.request_counts.completed) == ("in_progress", 3)
        with pytest.raises(openai.InternalServerError, match="No space left"):
            await user.upload(b"x")
    assert await user.answered(batch) == ids(1000)
    assert len(engine.calls) == 1000


async def test_results_that_reach_the_limit_pause_a_batch_until_files_are_deleted(start):
    def long_answer(call):
        call.finish(200)

    _, _, user = await start(long_answer, limits={"max_tenant_batch_bytes": 2_000_000})
    filler = await user.upload(b"x" * 1_400_000)
    batch = await user.poll(await user.submit(lines(1000)), lambda batch: batch.errors)
    assert "max_tenant_batch_bytes" in batch.errors.data[0].message
    await user.files.delete(filler.id)
    assert await user.answered(batch) == ids(1000)


async def test_an_input_that_vanishes_from_the_disk_fails_the_rest_of_its_lines(start, folder):
    engine, _, user = await start(kv_tokens=1000)
    batch = await user.submit(lines(500))
    await engine.next_call()
    (folder / "files" / batch.input_file_id).unlink()
    engine.release()
    batch = await user.poll(batch)
    errors = await user.results(batch.error_file_id)
    assert len(errors) + len(await user.answered(batch)) == 500
    assert "removed" in errors[0]["error"]["message"]


async def test_a_folder_serves_one_gateway_at_a_time(folder):
    for _ in range(2):  # New, and used before.
        store = Store(folder)
        with pytest.raises(UserError, match="in use by another gateway"):
            Store(folder)
        await store.close()


async def test_a_folder_that_cannot_be_used_is_left_alone(folder):
    await Store(folder).close()
    with closing(sqlite3.connect(folder / "index.sqlite")) as db:
        db.execute(f"PRAGMA user_version = {VERSION + 1}")
    with pytest.raises(UserError, match="newer sortedf"):
        Store(folder)
    (folder / "index.sqlite").write_bytes(b"damaged" * 100)
    with pytest.raises(UserError, match="not a database"):
        Store(folder)
    with pytest.raises(UserError, match="--batch-dir"):
        Store(folder / "index.sqlite")


async def test_a_folder_of_format_1_opens_whole(rig, folder, monkeypatch):
    """It has a batch that ended with one error, and one that was stopped after 2 lines of 5."""
    shutil.copytree(Path(__file__).parent / "fixtures" / "store_v1", folder)
    monkeypatch.setattr("gateway.batches.objects.now", lambda: 1_700_000_100)
    engine = await rig.engine(Call.finish)
    async with user_of(engine, folder) as user:
        stopped, ended = (await user.batches.list()).data
        assert (ended.metadata, ended.usage.output_tokens) == ({"job": "first"}, 6)
        assert await user.answered(ended) == ids(2)
        assert [each["custom_id"] for each in await user.results(ended.error_file_id)] == ["bad"]
        assert await user.answered(stopped) == ids(5)
        assert (await user.files.content(stopped.input_file_id)).content == lines(5)
    assert len(engine.calls) == 3
