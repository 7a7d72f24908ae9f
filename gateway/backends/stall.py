"""Tells an engine whose core has frozen, while it still answers probes, from one that is slow.

Once it has owed work for half of `silence_s` and shown none, it is asked for one token. If the
other half passes too, it has stalled. That request stays open, so no client has to find out when
the engine is back.
"""

import asyncio
import math
from collections.abc import Collection
from contextlib import suppress
from typing import Any

from gateway.backends.address import ANY_MODEL, Address
from gateway.backends.fetch import fetch
from gateway.backends.wire import Headers
from gateway.dialects.chat import CHAT
from gateway.dialects.completions import COMPLETIONS
from gateway.scheduling.job import Job

_TRIAL_SILENCES = 4  # Then it is sent again, in case its connection alone is dead.


class StallCheck:
    def __init__(self, address: Address) -> None:
        self._address = address
        self._quiet_since_s = math.inf
        self._trial: asyncio.Task[None] | None = None

    def has_stalled(
        self, jobs: Collection[Job], worked_at_s: float, counts_tokens: bool, headers: Headers
    ) -> bool:
        """`jobs` are oldest first. `counts_tokens` says that its metrics would show their work."""
        now_s, silence_s = asyncio.get_running_loop().time(), self._address.timeouts.silence_s
        worked_at_s = max(
            [worked_at_s, *(e.progress.last_token_s for e in jobs if e.progress.tokens)]
        )
        answered = self._trial and self._trial.done()
        # In a hidden fleet, one frozen engine would be taken for all.
        if self._address.hidden_fleet or worked_at_s > self._quiet_since_s or answered:
            self.close()
        if self._trial:
            return now_s - self._quiet_since_s >= silence_s
        # Behind an answer that is not streamed, silence proves nothing.
        if not (oldest := next(iter(jobs), None)) or not (counts_tokens or oldest.streamed):
            self._quiet_since_s = math.inf
        elif now_s - self._quiet_since_s >= silence_s / 2:
            self._quiet_since_s = now_s - silence_s / 2
            self._trial = asyncio.create_task(self._try(oldest, headers))
        else:
            self._quiet_since_s = min(self._quiet_since_s, now_s)
        return False

    def close(self) -> None:
        if self._trial:
            self._trial.cancel()
        self._trial, self._quiet_since_s = None, math.inf

    async def _try(self, like: Job, headers: Headers) -> None:
        """Any answer ends it. A refusal, as for lack of a key, leaves no way to tell."""
        body: dict[str, Any] = {"messages": [{"role": "user", "content": "Hi"}]}
        route, body = (COMPLETIONS, {"prompt": "Hi"}) if like.route == COMPLETIONS else (CHAT, body)
        body |= {"max_tokens": 1} | ({} if like.model == ANY_MODEL else {"model": like.model})
        timeout_s = _TRIAL_SILENCES * self._address.timeouts.silence_s
        with suppress(OSError):
            while True:
                with suppress(TimeoutError):
                    await fetch(self._address.pool, route, headers, timeout_s, body)
                    return
