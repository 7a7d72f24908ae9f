"""Which engine has each stored response, for requests that name one by its id."""

import asyncio
import re
from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

from gateway.backends.engine import Engine
from gateway.backends.fetch import fetch
from gateway.backends.wire import Headers
from gateway.dialects import DIALECTS
from gateway.dialects.responses import RESPONSES
from gateway.dialects.summary import Summary

_MAX_RESPONSES = 100_000
_ID = re.compile(r"[\w-]{1,128}", re.ASCII)
STORED_ROUTE = re.compile(rf"{RESPONSES}/({_ID.pattern})(/input_items)?", re.ASCII)


class Stored(NamedTuple):
    engine_url: str
    tokens: int  # Its prompt and its answer.
    session: int | None = None


class StoredResponses:
    def __init__(self) -> None:
        self._by_id: OrderedDict[str, Stored] = OrderedDict()

    def remember(self, response_id: str, stored: Stored) -> None:
        if _ID.fullmatch(response_id):
            self._by_id[response_id] = stored
            if len(self._by_id) > _MAX_RESPONSES:
                self._by_id.popitem(last=False)

    async def find(
        self, response_id: str, engines: Sequence[Engine], credentials: Headers
    ) -> Stored | None:
        """The engines are asked about one that went through another replica, or was forgotten."""
        if (stored := self._by_id.get(response_id)) or not _ID.fullmatch(response_id):
            return stored
        asking = [_ask(each, response_id, credentials) for each in engines if each.serving]
        return next(filter(None, await asyncio.gather(*asking)), None)


async def _ask(engine: Engine, response_id: str, credentials: Headers) -> Stored | None:
    path, timeout_s = f"{RESPONSES}/{response_id}", engine.timeouts.probe_s
    try:
        async with asyncio.timeout(timeout_s), engine.counting:
            reply = await fetch(engine.pool, path, engine.authorize(credentials), timeout_s)
    except OSError:
        return None
    summary = Summary()
    DIALECTS[RESPONSES].read_output(summary, reply.fields())
    if summary.response_id != response_id:
        return None
    return Stored(engine.url, (summary.prompt_tokens or 0) + (summary.output_tokens or 0))
