"""Lets a browser read the gateway's own answers wherever it could read the engines'.

The gateway has no CORS policy. It asks an engine what it tells an origin, and says the same.
"""

import asyncio

from gateway.backends.fetch import fetch
from gateway.backends.fleet import Fleet
from gateway.backends.wire import Headers
from gateway.server.pages.models import MODELS

_MAX_ORIGINS = 256
_FRESH_S = 60
_LONGEST_ORIGIN = 300


class Cors:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._by_origin: dict[str, tuple[float, dict[str, str]]] = {}  # With when it goes stale.

    async def headers(self, origin: str, credentials: Headers) -> dict[str, str]:
        now_s = asyncio.get_running_loop().time()
        stale_at_s, known = self._by_origin.get(origin, (now_s, {}))
        engine = next((each for each in self._fleet.engines.values() if each.serving), None)
        plausible = len(origin) <= _LONGEST_ORIGIN and origin.isascii() and origin.isprintable()
        if now_s < stale_at_s or not engine or not plausible:
            return known
        asked = [(b"origin", origin.encode()), *engine.authorize(credentials)]
        try:
            reply = await fetch(engine.pool, MODELS, asked, engine.timeouts.probe_s)
        except OSError:
            pass  # What was known stands, so that a slow engine does not delay every request.
        else:
            known = {
                name.decode(): value.decode(errors="replace")
                for name, value in reply.headers
                if name.startswith(b"access-control-")
            }
            if reply.status in (401, 403) and not known:  # It says nothing of other clients.
                return known
        self._by_origin[origin] = now_s + _FRESH_S, known
        if len(self._by_origin) > _MAX_ORIGINS:
            del self._by_origin[next(iter(self._by_origin))]
        return known
