"""The batch folder: an SQLite index, and plain files named by ids that the gateway made.

A line stays in the index until it has a result. Results are appended to their file and synced, and
then one transaction records the file's new length and removes the lines. Whatever lies beyond that
length is overwritten, so after a crash or a full disk a line has either one result or none.

All of it runs on one thread. A call is never cut short, even if its caller is cancelled.
"""

from __future__ import annotations

import asyncio
import os
import sqlite3
from collections.abc import Awaitable, Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import wraps
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

import orjson

from gateway.batches import objects
from gateway.batches.objects import KEEP_S, Batch, Ending, File, Line, Result
from gateway.errors import UserError

VERSION = 1
DISK_ERRORS = (OSError, sqlite3.DatabaseError)
# Entries count towards the limits on disk use too, or empty ones would have no bound.
FILE_BYTES, BATCH_BYTES, LINE_BYTES = 4096, 16_384, 256
_SCHEMA = f"""
BEGIN;
CREATE TABLE files (
    id TEXT PRIMARY KEY, tenant TEXT, filename TEXT, purpose TEXT, bytes INT, created_at INT,
    expires_at INT  -- At 0 it is hidden: deleted, or the results of a batch that has not ended.
);
CREATE TABLE batches (
    id TEXT PRIMARY KEY, tenant TEXT, bytes INT, expires_at INT,  -- Null until it has ended.
    fields BLOB
);
CREATE TABLE lines (
    batch TEXT, prefix BLOB, number INT, custom_id TEXT, start INT, size INT,
    PRIMARY KEY (batch, prefix, number)
) WITHOUT ROWID;
CREATE INDEX files_of_tenant ON files (tenant, id);
CREATE INDEX batches_of_tenant ON batches (tenant, id, bytes);
CREATE INDEX batches_by_expiry ON batches (expires_at);
PRAGMA user_version = {VERSION};
COMMIT;
"""
_P = ParamSpec("_P")
_T = TypeVar("_T")


def _on_thread(
    method: Callable[Concatenate[Store, _P], _T],
) -> Callable[Concatenate[Store, _P], Awaitable[_T]]:
    @wraps(method)
    def call(store: Store, /, *args: _P.args, **kwargs: _P.kwargs) -> Awaitable[_T]:
        work = store._thread.submit(method, store, *args, **kwargs)
        return asyncio.shield(asyncio.wrap_future(work))

    return call


class Store:
    def __init__(self, folder: Path) -> None:
        self.used_bytes: dict[str, int] = {}  # By tenant. It is replaced, never changed.
        self._files = folder / "files"
        self._thread = ThreadPoolExecutor(1, "batches")
        try:
            self._open(folder)
        except DISK_ERRORS as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                raise UserError(
                    f"{folder} (--batch-dir) is in use by another gateway. Give the folder to one "
                    "replica, and route /v1/files and /v1/batches to it"
                ) from None
            raise UserError(f"cannot use {folder} (--batch-dir): {cause(error)}") from None

    async def close(self) -> None:
        """Later calls fail as they would on a broken disk."""
        await asyncio.wrap_future(self._thread.submit(self._db.close))

    def path(self, file_id: str) -> Path:
        """Only for an id that the gateway made."""
        return self._files / file_id

    def create(self, file_id: str) -> int:
        return os.open(self.path(file_id), os.O_WRONLY | os.O_CREAT, 0o600)

    @_on_thread
    def add_file(self, file: File) -> None:
        """Its content has been written and synced."""
        _sync(self._files)
        with self._change(file.tenant):
            self._put_file(file)

    @_on_thread
    def discard_unless_added(self, file_id: str) -> None:
        if not self._db.execute("SELECT 1 FROM files WHERE id = ?", [file_id]).fetchone():
            self.path(file_id).unlink(missing_ok=True)

    @_on_thread
    def file(self, tenant: str, file_id: str) -> File | None:
        return next(iter(self._visible_files(tenant, "id = ?", file_id)), None)

    @_on_thread
    def files(
        self, tenant: str, after: str | None, limit: int, purpose: str | None, oldest_first: bool
    ) -> list[File]:
        later, order, first = (">", "ASC", "") if oldest_first else ("<", "DESC", "~")
        which = f"id {later} ? AND purpose = coalesce(?, purpose) ORDER BY id {order} LIMIT ?"
        return self._visible_files(tenant, which, after or first, purpose, limit)

    @_on_thread
    def delete_file(self, file: File) -> None:
        """A batch that is reading it keeps the content until it ends."""
        if file.id not in self._needed_files():
            self._remove_file(file.id, file.tenant)
            return
        with self._change(file.tenant):
            self._put_file(file._replace(expires_at=0))

    @_on_thread
    def add_batch(self, batch: Batch) -> None:
        with self._change(batch.tenant):
            self._put_batch(batch)

    @_on_thread
    def batch(self, tenant: str, batch_id: str) -> Batch | None:
        return next(iter(self._batches("tenant = ? AND id = ?", tenant, batch_id)), None)

    @_on_thread
    def batches(self, tenant: str, after: str | None, limit: int) -> list[Batch]:
        which = "tenant = ? AND id < ? ORDER BY id DESC LIMIT ?"
        return self._batches(which, tenant, after or "~", limit)

    @_on_thread
    def open_batches(self) -> list[Batch]:
        return self._batches("expires_at IS NULL ORDER BY id")

    @_on_thread
    def begin(self, batch_id: str, model: str | None, lines: Sequence[Line]) -> Batch:
        with self._changing(batch_id) as batch:
            if batch.status == "validating":
                batch.model, batch.total = model, len(lines)
                batch.move_to("in_progress")
                rows = ((batch_id, *line) for line in lines)
                self._db.executemany("INSERT INTO lines VALUES (?, ?, ?, ?, ?, ?)", rows)
        return batch

    @_on_thread
    def lines(self, batch_id: str, after: Line | None, limit: int) -> list[Line]:
        rows = self._db.execute(
            "SELECT prefix, number, custom_id, start, size FROM lines "
            "WHERE batch = ? AND (prefix, number) > (?, ?) ORDER BY prefix, number LIMIT ?",
            [batch_id, *(after[:2] if after else (b"", 0)), limit],
        )
        return [Line(*row) for row in rows]

    @_on_thread
    def read(self, file_id: str, lines: Sequence[Line]) -> list[bytes]:
        """The lines' text. It is empty if someone has removed the file."""
        with suppress(FileNotFoundError), self.path(file_id).open("rb", buffering=0) as file:
            return [os.pread(file.fileno(), line.size, line.start) for line in lines]
        return [b""] * len(lines)

    @_on_thread
    def record(self, batch_id: str, results: Sequence[Result]) -> Batch:
        remove = "DELETE FROM lines WHERE batch = ? AND prefix = ? AND number = ?"
        with self._changing(batch_id) as batch:
            new = [r for r in results if self._db.execute(remove, [batch_id, *r.line[:2]]).rowcount]
            batch.count(new)
            self._append(batch, batch.output_file_id, [r.text for r in new if r.succeeded])
            self._append(batch, batch.error_file_id, [r.text for r in new if not r.succeeded])
        return batch

    @_on_thread
    def cancel(self, batch_id: str) -> Batch:
        with self._changing(batch_id) as batch:
            if batch.status in ("validating", "in_progress"):
                batch.move_to("cancelling")
        return batch

    @_on_thread
    def end(self, batch_id: str, ending: Ending, errors: Sequence[dict[str, Any]] = ()) -> Batch:
        """Every line has its result."""
        with self._changing(batch_id) as batch:
            if batch.status == "cancelling":
                ending = "cancelled"
            elif ending == "completed":
                batch.move_to("finalizing")  # It takes no time, as the files are already whole.
            batch.move_to(ending)
            batch.errors = list(errors)
            for file_id in (batch.output_file_id, batch.error_file_id):
                if size := self._size(file_id):
                    self._write_at(file_id, size, b"")
                    self._db.execute(
                        "UPDATE files SET created_at = ?, expires_at = ? WHERE id = ?",
                        [objects.now(), objects.now() + batch.keep_results_s, file_id],
                    )
        return batch

    @_on_thread
    def sweep(self) -> None:
        """Remove what has expired."""
        needed = self._needed_files()
        query = "SELECT id, tenant FROM {} WHERE expires_at <= ?"
        for file_id, tenant in self._db.execute(query.format("files"), [objects.now()]).fetchall():
            if file_id not in needed:
                self._remove_file(file_id, tenant)
        for batch_id, tenant in self._db.execute(
            query.format("batches"), [objects.now()]
        ).fetchall():
            with self._change(tenant):
                self._db.execute("DELETE FROM batches WHERE id = ?", [batch_id])

    def _open(self, folder: Path) -> None:
        index = folder / "index.sqlite"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        self._files.mkdir(0o700, exist_ok=True)
        if not index.exists():
            index.touch(0o600)
        self._db = db = sqlite3.connect(index, timeout=0, check_same_thread=False)
        try:
            # The lock is held until the process ends, which keeps a second gateway out.
            db.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT;")
            if (version := db.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
                raise UserError(f"{folder} (--batch-dir) has format {version}, of a newer sortedf")
            db.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA temp_store = MEMORY;"
                f"PRAGMA journal_size_limit = {4 << 20}; {'' if version else _SCHEMA}"
            )
            self._files.chmod(0o700)  # A mount or a restore may have opened them up.
            index.chmod(0o600)
            known = {file_id for (file_id,) in db.execute("SELECT id FROM files")}
            for path in self._files.glob("file-" + "[0-9a-f]" * 32):
                if path.name not in known:  # A crash cut its first write short.
                    path.unlink()
            tenants = db.execute("SELECT tenant FROM files UNION SELECT tenant FROM batches")
            self.used_bytes = {tenant: self._used(tenant) for (tenant,) in tenants}
        except BaseException:
            db.close()
            raise

    @contextmanager
    def _change(self, tenant: str) -> Iterator[None]:
        with self._db:
            yield
            used = self.used_bytes | {tenant: self._used(tenant)}
        self.used_bytes = {name: size for name, size in used.items() if size}

    @contextmanager
    def _changing(self, batch_id: str) -> Iterator[Batch]:
        (batch,) = self._batches("id = ?", batch_id)
        with self._change(batch.tenant):
            yield batch
            self._put_batch(batch)

    def _used(self, tenant: str) -> int:
        (size,) = self._db.execute(
            "SELECT (SELECT total(bytes + :each) FROM files WHERE tenant = :tenant) "
            "+ (SELECT total(bytes) FROM batches WHERE tenant = :tenant)",
            {"tenant": tenant, "each": FILE_BYTES},
        ).fetchone()
        return int(size)

    def _visible_files(self, tenant: str, which: str, *values: object) -> list[File]:
        query = f"SELECT * FROM files WHERE tenant = ? AND expires_at > ? AND {which}"
        return [File(*row) for row in self._db.execute(query, [tenant, objects.now(), *values])]

    def _needed_files(self) -> set[str]:
        batches = self._batches("expires_at IS NULL")
        return {
            each for b in batches for each in (b.input_file_id, b.output_file_id, b.error_file_id)
        }

    def _put_file(self, file: File) -> None:
        self._db.execute("REPLACE INTO files VALUES (?, ?, ?, ?, ?, ?, ?)", file)

    def _remove_file(self, file_id: str, tenant: str) -> None:
        self.path(file_id).unlink(
            missing_ok=True
        )  # First, as a full disk has no room for the rest.
        with self._change(tenant):
            self._db.execute("DELETE FROM files WHERE id = ?", [file_id])

    def _batches(self, which: str, *values: object) -> list[Batch]:
        rows = self._db.execute(f"SELECT fields FROM batches WHERE {which}", values)
        return [Batch(**orjson.loads(fields)) for (fields,) in rows]

    def _put_batch(self, batch: Batch) -> None:
        size = BATCH_BYTES + LINE_BYTES * batch.unfinished
        expires_at = batch.reached_at[batch.status] + KEEP_S if batch.ended else None
        row = [batch.id, batch.tenant, size, expires_at, orjson.dumps(batch)]
        self._db.execute("REPLACE INTO batches VALUES (?, ?, ?, ?, ?)", row)

    def _size(self, file_id: str) -> int:
        row = self._db.execute("SELECT bytes FROM files WHERE id = ?", [file_id]).fetchone()
        return int(row[0]) if row else 0

    def _append(self, batch: Batch, file_id: str, texts: list[bytes]) -> None:
        if not texts:
            return
        size, data = self._size(file_id), b"".join(texts)
        self._write_at(file_id, size, data)
        if not size:
            _sync(self._files)
        name = f"{batch.id}_{'output' if file_id == batch.output_file_id else 'error'}.jsonl"
        self._put_file(File(file_id, batch.tenant, name, "batch_output", size + len(data), 0, 0))

    def _write_at(self, file_id: str, start: int, data: bytes) -> None:
        with open(self.create(file_id), "wb") as file:
            file.truncate(file.seek(start))
            file.write(data)
            file.flush()
            os.fsync(file.fileno())


def cause(error: BaseException) -> str:
    """Without the path, which a client is not to see."""
    return getattr(error, "strerror", None) or str(error)


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
