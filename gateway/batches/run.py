"""The life of one batch: it is checked, its results are saved as they come, and it ends."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from functools import partial
from itertools import accumulate
from typing import Any, TypeVar

from gateway.batches import objects
from gateway.batches.attempt import Attempt
from gateway.batches.objects import Batch, Ending, Line, Result, batch_error
from gateway.batches.store import DISK_ERRORS, Store, cause
from gateway.batches.validation import Validation
from gateway.server.service import Service

log = logging.getLogger("sortedf")

DISK_RETRY_S = 1.0
_CLOSED_AT_ONCE = 250
_T = TypeVar("_T")


class Run:
    def __init__(
        self, batch: Batch, store: Store, service: Service, on_room: Callable[[], None]
    ) -> None:
        self.batch = batch  # As last stored.
        self.attempts: dict[Attempt, asyncio.Task[None]] = {}
        self.disk_problem: str | None = None
        self.changed = asyncio.Event()
        self._store = store
        self._service = service
        self._on_room = on_room
        self._unsaved: list[Result] = []
        self._last_started: Line | None = None
        self._all_started = False
        self._waiting: list[Attempt] = []

    @property
    def stopped(self) -> bool:
        return self.batch.status == "cancelling" or objects.now() >= self.batch.expires_at

    @property
    def has_lines(self) -> bool:
        held = self._all_started or self.stopped or self.disk_problem
        return self.batch.status == "in_progress" and not held

    def waiting(self) -> list[Attempt]:
        """Those that have yet to reach an engine."""
        self._waiting = [a for a in self._waiting if a in self.attempts and not a.sent]
        return self._waiting

    async def live(self, validating: asyncio.Lock) -> None:
        errors = []
        if self.batch.status == "validating":
            errors = await self._validate(validating)
        while self.batch.unfinished and not self.stopped:
            await self.changed.wait()
            self.changed.clear()
            await self._save()
        await self.halt()
        await self._save()
        ending: Ending = "failed" if errors else "completed"
        if not errors and (self.batch.unfinished or not self.batch.total):
            ending = "cancelled" if self.batch.status == "cancelling" else "expired"
            await self._give_up(
                f"batch_{ending}", f"The batch was {ending} before this line ended."
            )
        self.batch = await self._insist(partial(self._store.end, self.batch.id, ending, errors))

    async def start_lines(self, most: int, most_bytes: int) -> None:
        """At least one, however large, if any is left."""
        store, batch = self._store, self.batch
        lines = await store.lines(batch.id, self._last_started, most)
        self._all_started = not lines
        sizes = accumulate((line.size for line in lines), initial=0)
        lines = [line for line, before in zip(lines, sizes, strict=False) if before < most_bytes]
        texts = await store.read(batch.input_file_id, lines)
        if self.batch.status != "in_progress" or self.stopped or self._service.draining:
            return
        for line, text in zip(lines, texts, strict=True):
            attempt, self._last_started = Attempt(line, self._on_room), line
            self.attempts[attempt] = task = asyncio.create_task(self._answer(attempt, text))
            task.add_done_callback(partial(self._forget, attempt))
            self._waiting.append(attempt)

    async def cancel(self) -> Batch:
        self.batch = await self._store.cancel(self.batch.id)
        self.changed.set()
        return self.batch

    def withdraw(self) -> None:
        """End the lines that wait. They keep their place in the store."""
        for attempt, task in self.attempts.items():
            if not attempt.sent:
                task.cancel()

    async def halt(self) -> None:
        for task in self.attempts.values():
            task.cancel()
        if self.attempts:
            await asyncio.wait(self.attempts.values())

    async def close(self) -> None:
        """After `live` was cancelled. What cannot be saved now runs again at the next start."""
        await self.halt()
        if self._unsaved:
            try:
                await self._store.record(self.batch.id, self._unsaved)
            except DISK_ERRORS as error:
                log.warning("batch %s could not save its last results: %s", self.batch.id, error)

    async def _validate(self, validating: asyncio.Lock) -> list[dict[str, Any]]:
        service, batch = self._service, self.batch
        while not service.fleet.by_model and not self.stopped:  # No model is known yet.
            await self.changed.wait()
            self.changed.clear()
        async with validating:  # One at a time, as each holds a list of its lines.
            found = Validation(
                batch.endpoint, service.fleet, service.config.settings.limits.max_body_bytes
            )
            try:
                await found.read(self._store.path(batch.input_file_id), lambda: self.stopped)
            except OSError as error:
                return [batch_error("unreadable_file", f"The file cannot be read: {cause(error)}.")]
            if self.stopped:
                return []
            if not found.errors:
                begin = partial(self._store.begin, batch.id, found.model, found.lines)
                self.batch = await self._insist(begin)
                self._on_room()
            return found.errors

    async def _answer(self, attempt: Attempt, text: bytes) -> None:
        try:
            result = await attempt.result(self._service, self.batch, text)
        except Exception:  # It must not hold up its batch, or end the gateway at every start.
            log.exception("line %d of batch %s failed", attempt.line.number, self.batch.id)
            result = Result.unanswered(attempt.line, "internal_error", "The gateway failed.")
        self._unsaved.append(result)
        self.changed.set()

    def _forget(self, attempt: Attempt, task: asyncio.Task[None]) -> None:
        del self.attempts[attempt]
        self._on_room()

    async def _save(self) -> None:
        """Results that come during one write share the next."""
        if results := list(self._unsaved):
            self.batch = await self._insist(partial(self._store.record, self.batch.id, results))
            del self._unsaved[: len(results)]

    async def _give_up(self, code: str, message: str) -> None:
        rest = partial(self._store.lines, self.batch.id, None, _CLOSED_AT_ONCE)
        while lines := await self._insist(rest):
            self._unsaved += [Result.unanswered(line, code, message) for line in lines]
            await self._save()

    async def _insist(self, call: Callable[[], Awaitable[_T]]) -> _T:
        """While the disk fails, results stay in memory and no further line starts."""
        while True:
            try:
                returned = await call()
            except DISK_ERRORS as error:
                if not self.disk_problem:
                    log.warning("batch %s waits for the disk: %s", self.batch.id, cause(error))
                self.disk_problem = f"The gateway's disk fails: {cause(error)}."
                await asyncio.sleep(DISK_RETRY_S)
            else:
                self.disk_problem = None
                return returned
