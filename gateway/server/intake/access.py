"""Who may send requests, and in which priority class."""

from hashlib import sha256
from hmac import compare_digest

from aiohttp import web

from gateway.backends.wire import Headers
from gateway.config.resolve import Config
from gateway.server import headers
from gateway.server.outcomes import Outcome, Refusal


class Access:
    def __init__(self, config: Config) -> None:
        self.classes = config.settings.priorities
        self._default = self.classes.index(config.settings.default_priority)
        # Digests have one length, so a comparison reveals neither a key's start nor its size.
        self._ceilings = [
            (_digest(key), self.classes.index(name)) for key, name in config.keys.items()
        ]

    def credentials_to_forward(self, request: web.BaseRequest) -> Headers:
        return [] if self._ceilings else headers.credentials(request)

    def ceiling(self, request: web.BaseRequest) -> int:
        """The highest class that the request's key allows. Refuses a request with no valid key."""
        if not self._ceilings:
            return 0
        scheme, _, key = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            key = request.headers.get("x-api-key", "")
        given = _digest(key.strip())
        matches = [ceiling for digest, ceiling in self._ceilings if compare_digest(digest, given)]
        if not matches:
            raise Refusal(Outcome.UNAUTHORIZED, "Missing or wrong API key.", code="invalid_api_key")
        return matches[0]

    def priority(self, request: web.BaseRequest) -> int:
        ceiling = self.ceiling(request)
        asked = request.headers.get("x-sortedf-priority")
        if asked is None:
            return max(self._default, ceiling)
        if asked not in self.classes:
            message = f"x-sortedf-priority must be one of {', '.join(self.classes)}."
            raise Refusal(Outcome.BAD_REQUEST, message)
        return max(self.classes.index(asked), ceiling)


def _digest(key: str) -> bytes:
    return sha256(key.encode(errors="surrogateescape")).digest()
