"""Builds a request's JSON so that no body holds the loop for long, or takes much memory."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any, TypeVar

from gateway.dialects import DIALECTS
from gateway.dialects.fields import TooManyValues, mapping, parse_body
from gateway.dialects.values import values_over
from gateway.server.intake.incoming import Incoming
from gateway.server.intake.limits import UPLOADING

T = TypeVar("T")
R = TypeVar("R")

_THREAD_BYTES = 256 << 10  # A larger body is read in a thread, which lets streams go on between.
_FEW_VALUES = 16_384
_DENSE_BYTES_PER_VALUE = 4  # Token ids, the densest of real bodies, have more.
# Fields by which a client would choose its own place inside an engine or a router.
_PLACING = frozenset(("priority", "data_parallel_rank", "routed_dp_rank"))


class Bodies:
    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "body")
        self._dense = asyncio.Lock()

    async def read(self, incoming: Incoming, reader: Callable[[dict[str, Any]], T]) -> T:
        """For a `reader` whose result is small."""
        return await self.use(incoming, reader, _as_it_is)

    async def use(
        self,
        incoming: Incoming,
        reader: Callable[[dict[str, Any]], T],
        user: Callable[[T], Awaitable[R]],
    ) -> R:
        """`user` must keep nothing large of what `reader` gives it.

        A body that is mostly values grows many times over, so only one of those exists at a time.
        """
        size, limit = len(incoming.body), incoming.settings.limits.max_body_values
        usual = min(max(_FEW_VALUES, size // _DENSE_BYTES_PER_VALUE), limit)
        if size <= _THREAD_BYTES and not values_over(incoming.body, usual):
            return await user(_read(incoming, reader))
        incoming.hold(UPLOADING, size)
        run = incoming.loop.run_in_executor
        if (values := await run(self._thread, values_over, incoming.body, usual)) > limit:
            raise TooManyValues(limit)
        async with self._dense if values else nullcontext():
            return await user(await run(self._thread, _read, incoming, reader))

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)


async def _as_it_is(result: T) -> T:
    return result


def _read(incoming: Incoming, reader: Callable[[dict[str, Any]], T]) -> T:
    document = parse_body(incoming.body, max_values=None)
    if incoming.route in DIALECTS and not incoming.settings.observe and _drop_placing(document):
        del document
        document = json.loads(incoming.body)  # Unlike orjson, it keeps any number and character.
        _drop_placing(document)
        text = json.dumps(document, ensure_ascii=False, separators=(",", ":"))
        incoming.body = text.encode(errors="backslashreplace")
        document = parse_body(incoming.body, max_values=None)
    return reader(document)


def _drop_placing(document: dict[str, Any]) -> bool:
    """Return whether there was any."""
    dropped = [*map(document.pop, _PLACING.intersection(document))]
    if extension := mapping(document.get("nvext")):  # Dynamo's.
        dropped.append(mapping(extension.get("agent_hints")).pop("priority", None))
    return dropped.count(None) < len(dropped)
