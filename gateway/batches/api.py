"""The routes under /v1/files and /v1/batches. Every look-up is by tenant and id together."""

import asyncio
import logging
import re
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

from aiohttp import web

from gateway.batches import objects
from gateway.batches.objects import ENDPOINTS, WINDOW, Batch, File, batch_error, new_id
from gateway.batches.runner import Runner
from gateway.batches.store import BATCH_BYTES, DISK_ERRORS, Store, cause
from gateway.batches.upload import Upload, keep_seconds
from gateway.dialects.fields import BadRequest, mapping, parse_body
from gateway.server.intake.incoming import Incoming
from gateway.server.intake.limits import QueueSlot
from gateway.server.outcomes import Outcome, Refusal, json_response, shutting_down
from gateway.server.routes import Handler
from gateway.server.service import Service

log = logging.getLogger("sortedf")

MAX_OPEN_BATCHES, MAX_OPEN_OF_TENANT = 1000, 200
_ID = re.compile(r"[\w-]{1,64}", re.ASCII)
_DOWNLOAD = {"Content-Type": "application/octet-stream", "X-Content-Type-Options": "nosniff"}


@asynccontextmanager
async def batch_api(service: Service) -> AsyncIterator[Handler | None]:
    """Run the stored batches, and yield the routes' handler. Without a folder there is none."""
    if not (folder := service.config.settings.batch_dir):
        yield None
        return
    async with AsyncExitStack() as stack:
        stack.push_async_callback((store := Store(folder)).close)
        stack.push_async_callback((runner := Runner(store, service)).close)
        await runner.start()
        service.metrics.registry.register(runner)
        yield lambda request: _Call(service, store, runner, request).answer()


class _Call:
    def __init__(
        self, service: Service, store: Store, runner: Runner, request: web.BaseRequest
    ) -> None:
        self._service = service
        self._store = store
        self._runner = runner
        self._request = request
        self._tenant = service.access.tenant(request, service.access.authenticate(request)).name

    async def answer(self) -> web.StreamResponse:
        try:
            answer = await self._route()
        except BadRequest as error:
            raise Refusal(Outcome.BAD_REQUEST, str(error), error.param) from None
        except ConnectionError:
            raise Refusal(Outcome.BAD_REQUEST, "The request's body broke off.") from None
        except DISK_ERRORS as error:
            if self._service.draining:
                raise shutting_down() from None
            log.warning("the batch folder fails: %s", error)
            message = f"The gateway's disk fails: {cause(error)}."
            refusal = Refusal(Outcome.INTERNAL_ERROR, message, code="storage_failed")
            refusal.status = 507
            raise refusal from None
        return answer if isinstance(answer, web.StreamResponse) else json_response(answer)

    async def _route(self) -> web.StreamResponse | dict[str, Any]:
        match self._request.method, *self._request.path.rstrip("/").split("/")[2:]:
            case "POST", "files":
                patience_s = self._service.config.settings.timeouts.client_s
                upload = Upload(self._store, self._runner, self._tenant, patience_s)
                return (await upload.receive(self._request)).document()
            case "GET", "files":
                return await self._list_files()
            case "GET", "files", file_id:
                return (await self._file(file_id)).document()
            case "GET", "files", file_id, "content":
                path = self._store.path((await self._file(file_id)).id)
                return web.FileResponse(path, headers=_DOWNLOAD)
            case "DELETE", "files", file_id:
                await self._store.delete_file(await self._file(file_id))
                return {"id": file_id, "object": "file", "deleted": True}
            case "POST", "batches":
                # Once it is stored it must be run, even if its client hangs up.
                return await asyncio.shield(self._create(await self._body()))
            case "GET", "batches":
                limit = self._limit(20, 100)
                batches = await self._store.batches(self._tenant, self._after(), limit + 1)
                return _page([self._shown(batch) for batch in batches], limit)
            case "GET", "batches", batch_id:
                return self._shown(await self._batch(batch_id))
            case "POST", "batches", batch_id, "cancel":
                return await asyncio.shield(self._cancel(await self._batch(batch_id)))
        raise Refusal(Outcome.NOT_FOUND, "The gateway has no such route for this method.")

    async def _file(self, file_id: str) -> File:
        if _ID.fullmatch(file_id) and (file := await self._store.file(self._tenant, file_id)):
            return file
        raise Refusal(Outcome.NOT_FOUND, "There is no file with this id. It may have expired.")

    async def _batch(self, batch_id: str) -> Batch:
        if _ID.fullmatch(batch_id) and (batch := await self._store.batch(self._tenant, batch_id)):
            return batch
        raise Refusal(Outcome.NOT_FOUND, "There is no batch with this id.")

    async def _list_files(self) -> dict[str, Any]:
        query, limit = self._request.query, self._limit(10_000, 10_000)
        if (order := query.get("order", "desc")) not in ("asc", "desc"):
            raise BadRequest("`order` must be `asc` or `desc`.", "order")
        purpose = query.get("purpose", "").encode(errors="replace").decode() or None
        files = await self._store.files(
            self._tenant, self._after(), limit + 1, purpose, order == "asc"
        )
        return _page([file.document() for file in files], limit)

    async def _body(self) -> dict[str, Any]:
        service = self._service
        slot = QueueSlot(service.queues)
        incoming = Incoming(self._request, service.config.settings, service.access, slot)
        try:
            incoming.identify()
            await incoming.read_body()
        finally:
            slot.leave()
        return parse_body(incoming.body)

    async def _create(self, body: dict[str, Any]) -> dict[str, Any]:
        batch = _read_batch(body, self._tenant)
        async with self._runner.adding:
            if self._service.draining:
                raise shutting_down()
            runs = self._runner.runs.values()
            own = sum(run.batch.tenant == self._tenant for run in runs)
            if own >= MAX_OPEN_OF_TENANT or len(runs) >= MAX_OPEN_BATCHES:
                limits = f"{MAX_OPEN_OF_TENANT} for a tenant, and {MAX_OPEN_BATCHES} in all"
                raise Refusal(Outcome.BACKLOG_FULL, f"Too many batches are open: at most {limits}.")
            if reason := self._runner.no_room(self._tenant, BATCH_BYTES):
                raise Refusal(Outcome.TOO_LARGE, reason, code="storage_full")
            if (await self._file(batch.input_file_id)).purpose != "batch":
                raise BadRequest("The file's purpose must be `batch`.", "input_file_id")
            await self._store.add_batch(batch)
            self._runner.add(batch)
        return batch.document()

    async def _cancel(self, batch: Batch) -> dict[str, Any]:
        if run := self._runner.runs.get(batch.id):
            batch = await run.cancel()
        else:  # It may have ended since it was read.
            batch = await self._batch(batch.id)
        if batch.status not in ("cancelling", "cancelled"):
            raise BadRequest(f"The batch cannot be cancelled, as its status is `{batch.status}`.")
        return batch.document()

    def _shown(self, batch: Batch) -> dict[str, Any]:
        """A batch that waits for the disk says so, since nothing else would tell its owner."""
        run = self._runner.runs.get(batch.id)
        if run and not batch.ended:
            reason = run.disk_problem or self._runner.no_room(batch.tenant)
            batch.errors = [batch_error("batch_paused", reason)] if reason else []
        return batch.document()

    def _after(self) -> str | None:
        if (after := self._request.query.get("after")) and not _ID.fullmatch(after):
            raise BadRequest("`after` must be an id.", "after")
        return after

    def _limit(self, default: int, most: int) -> int:
        given = self._request.query.get("limit", str(default))
        if not re.fullmatch("[0-9]{1,9}", given) or not 1 <= int(given) <= most:
            raise BadRequest(f"`limit` must be from 1 to {most}.", "limit")
        return int(given)


def _read_batch(body: dict[str, Any], tenant: str) -> Batch:
    if not isinstance(file_id := body.get("input_file_id"), str):
        raise BadRequest("`input_file_id` must be a file's id.", "input_file_id")
    if (endpoint := body.get("endpoint")) not in ENDPOINTS:
        raise BadRequest(f"`endpoint` must be one of {', '.join(ENDPOINTS)}.", "endpoint")
    if body.get("completion_window") != WINDOW:
        raise BadRequest(f"`completion_window` must be `{WINDOW}`.", "completion_window")
    if (metadata := body.get("metadata")) is not None and not (
        isinstance(metadata, dict)
        and len(metadata) <= 16
        and all(len(k) <= 64 and isinstance(v, str) and len(v) <= 512 for k, v in metadata.items())
    ):
        rule = "16 pairs of strings, with keys of 64 characters and values of 512"
        raise BadRequest(f"`metadata` may have {rule}.", "metadata")
    batch = Batch(new_id("batch_"), tenant, str(endpoint), file_id, objects.now(), metadata)
    if (keep := body.get("output_expires_after")) is not None:
        anchor, seconds = map(mapping(keep).get, ("anchor", "seconds"))
        batch.keep_results_s = keep_seconds(anchor, seconds, "output_expires_after")
    return batch


def _page(documents: Sequence[dict[str, Any]], limit: int) -> dict[str, Any]:
    data = documents[:limit]
    first, last = (data[0]["id"], data[-1]["id"]) if data else (None, None)
    more = len(documents) > limit
    return {"object": "list", "data": data, "first_id": first, "last_id": last, "has_more": more}
