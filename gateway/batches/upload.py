"""Streams an uploaded form's file to disk."""

import asyncio
import os
from collections import Counter
from contextlib import suppress
from typing import BinaryIO

from aiohttp import BodyPartReader, web
from aiohttp.http import HttpProcessingError

from gateway.batches import objects
from gateway.batches.objects import KEEP_S, File, new_id
from gateway.batches.runner import Runner
from gateway.batches.store import FILE_BYTES, Store
from gateway.dialects.fields import BadRequest
from gateway.server.outcomes import Outcome, Refusal

MAX_FILE_BYTES = 200 << 20
_FORM_BYTES = 64 << 10  # Allowed for all but the file.
_CHUNK_BYTES = 256 << 10
_MAX_PARTS = 16
_MAX_NAME_CHARACTERS = 255
_SHORTEST_KEEP_S = 3600
_SLOWEST_BYTES_PER_S = 16 << 10


class Upload:
    def __init__(self, store: Store, runner: Runner, tenant: str, patience_s: float) -> None:
        self._store = store
        self._runner = runner
        self._tenant = tenant
        self._patience_s = patience_s
        self._id = new_id("file-")
        self._name: str | None = None
        self._size = 0
        self._fields: dict[str, str] = {}

    async def receive(self, request: web.BaseRequest) -> File:
        self._check_room(max(0, (request.content_length or 0) - _FORM_BYTES))
        try:
            await self._read_form(request)
            if self._name is None:
                raise BadRequest("The form has no `file`.", "file")
            self._check_purpose()
            anchor, seconds = (
                self._fields.get(f"expires_after[{k}]") for k in ("anchor", "seconds")
            )
            keep_s = keep_seconds(anchor, seconds, "expires_after") if anchor or seconds else KEEP_S
            now = objects.now()
            file = File(self._id, self._tenant, self._name, "batch", self._size, now, now + keep_s)
            await self._store.add_file(file)
            return file
        finally:
            self._runner.uploading_bytes -= Counter({self._tenant: self._size})
            await self._store.discard_unless_added(self._id)

    async def _read_form(self, request: web.BaseRequest) -> None:
        if request.content_type != "multipart/form-data":
            raise BadRequest("Send a multipart form with `purpose` and `file`.")
        try:
            async with asyncio.timeout(self._patience_s) as timeout:
                form = await request.multipart()
                for _ in range(_MAX_PARTS):
                    if (part := await form.next()) is None:
                        return
                    if not isinstance(part, BodyPartReader):
                        break
                    if part.name == "file" and self._name is None:
                        await self._read_file(part, timeout)
                    else:
                        await self._read_field(part)
        except TimeoutError:
            raise Refusal(Outcome.SLOW_CLIENT, "The file came too slowly.") from None
        # aiohttp's reader reports a malformed form in all of these ways.
        except (
            ValueError,
            AssertionError,
            RuntimeError,
            HttpProcessingError,
            web.RequestPayloadError,
        ):
            pass
        raise BadRequest("The form cannot be read.")

    async def _read_field(self, part: BodyPartReader) -> None:
        value = b""
        while not part.at_eof():
            value += await part.read_chunk()
            if part.name == "file" or len(value) > _FORM_BYTES // _MAX_PARTS:
                raise BadRequest("A form has one `file`, and otherwise only short fields.")
        self._fields[part.name or ""] = value.decode(errors="replace")
        if part.name == "purpose":
            self._check_purpose()

    async def _read_file(self, part: BodyPartReader, timeout: asyncio.Timeout) -> None:
        self._name = (
            (part.filename or "file")[:_MAX_NAME_CHARACTERS].encode(errors="replace").decode()
        )
        loop = asyncio.get_running_loop()
        began_s = loop.time()
        file = open(self._store.create(self._id), "wb")  # noqa: SIM115
        try:
            while not part.at_eof():
                chunk = await part.read_chunk(_CHUNK_BYTES)
                self._check_room(len(chunk))
                self._size += len(chunk)
                self._runner.uploading_bytes[self._tenant] += len(chunk)
                timeout.reschedule(None)  # The disk's time is not the client's.
                await asyncio.to_thread(_write, file, chunk, part.at_eof())
                due_s = min(loop.time(), began_s + self._size / _SLOWEST_BYTES_PER_S)
                timeout.reschedule(due_s + self._patience_s)
        finally:
            with suppress(OSError):  # Only after a write has failed, and has been reported.
                file.close()

    def _check_room(self, more_bytes: int) -> None:
        if self._size + more_bytes > MAX_FILE_BYTES:
            message = f"The file is over the limit of {MAX_FILE_BYTES} bytes."
            raise Refusal(Outcome.TOO_LARGE, message, "file")
        if reason := self._runner.no_room(self._tenant, FILE_BYTES + more_bytes):
            raise Refusal(Outcome.TOO_LARGE, reason, code="storage_full")

    def _check_purpose(self) -> None:
        if self._fields.get("purpose") != "batch":
            raise BadRequest("`purpose` must be `batch`.", "purpose")


def keep_seconds(anchor: object, seconds: object, param: str) -> int:
    with suppress(ValueError):
        if anchor == "created_at" and _SHORTEST_KEEP_S <= (keep_s := int(str(seconds))) <= KEEP_S:
            return keep_s
    rule = f"the anchor `created_at` and from {_SHORTEST_KEEP_S} to {KEEP_S} seconds"
    raise BadRequest(f"`{param}` must have {rule}.", param)


def _write(file: BinaryIO, chunk: bytes, last: bool) -> None:
    file.write(chunk)
    file.flush()
    if last:
        os.fsync(file.fileno())
