"""Who may send requests, as which tenant, and in which priority class."""

from hashlib import sha256
from typing import NamedTuple

from aiohttp import web

from gateway.backends.wire import Headers
from gateway.config.resolve import ClientKey, Config
from gateway.config.settings import TENANT_NAME, TENANT_NAME_RULE
from gateway.server import headers
from gateway.server.outcomes import Outcome, Refusal


class Tenant(NamedTuple):
    name: str = ""
    weight: float = 1.0
    listed: bool = False  # The operator named it, so no crowd of others can displace it.


NO_TENANT = Tenant()


class Access:
    def __init__(self, config: Config) -> None:
        settings = config.settings
        self.classes = settings.priorities
        self._default = self.classes.index(settings.default_priority)
        self.anyone = ClientKey(self.classes[0], trusted=True)
        # Only digests are compared, so the time taken reveals neither a key's start nor its size.
        self._keys = {_digest(key): rights for key, rights in config.keys.items()}
        self._trusted = {digest for digest, rights in self._keys.items() if rights.trusted}
        self._trusted |= {_digest(config.admin_key)} if config.admin_key else set()
        weights = {key.tenant: 1.0 for key in config.keys.values() if key.tenant}
        weights |= settings.tenant_weights
        self.tenants = {name: Tenant(name, weight, True) for name, weight in weights.items()}

    def credentials_to_forward(self, request: web.BaseRequest) -> Headers:
        return [] if self._keys else headers.credentials(request)

    def authenticate(self, request: web.BaseRequest) -> ClientKey:
        """One valid key is enough: a client that is signed in elsewhere sends that token too."""
        if not self._keys:
            return self.anyone
        for digest in _given_digests(request):
            if rights := self._keys.get(digest):
                return rights
        raise Refusal(Outcome.UNAUTHORIZED, "Missing or wrong API key.", code="invalid_api_key")

    def require_trust(self, request: web.BaseRequest) -> None:
        """Unlike the rest, this is closed to everyone where there are no keys."""
        if self._trusted.isdisjoint(_given_digests(request)):
            self.authenticate(request)
            message = "This needs a trusted key, or the one in the gateway's SORTEDF_ADMIN_KEY."
            refusal = Refusal(Outcome.UNAUTHORIZED, message)
            refusal.status = 403
            raise refusal

    def priority(self, request: web.BaseRequest, key: ClientKey) -> int:
        ceiling = self.classes.index(key.highest_class)
        asked = request.headers.get("x-sortedf-priority")
        if asked is None:
            return max(self._default, ceiling)
        if asked not in self.classes:
            message = f"x-sortedf-priority must be one of {', '.join(self.classes)}."
            raise Refusal(Outcome.BAD_REQUEST, message)
        return max(self.classes.index(asked), ceiling)

    def tenant(self, request: web.BaseRequest, key: ClientKey) -> Tenant:
        if not (name := (key.trusted and request.headers.get("x-sortedf-tenant")) or key.tenant):
            return NO_TENANT
        if not TENANT_NAME.fullmatch(name):
            raise Refusal(Outcome.BAD_REQUEST, f"x-sortedf-tenant must be {TENANT_NAME_RULE}.")
        return self.tenants.get(name) or Tenant(name)


def _given_digests(request: web.BaseRequest) -> list[bytes]:
    bearers = (each.partition(" ") for each in request.headers.getall("Authorization", ()))
    given = [key for scheme, _, key in bearers if scheme.lower() == "bearer"]
    return [_digest(key.strip()) for key in (*given, *request.headers.getall("x-api-key", ()))]


def _digest(key: str) -> bytes:
    return sha256(key.encode(errors="surrogateescape")).digest()
