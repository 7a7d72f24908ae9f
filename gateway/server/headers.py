"""Which headers cross the gateway, in each direction."""

import re
from collections.abc import Iterable
from random import getrandbits

from aiohttp import web

from gateway.backends.wire import Headers

_ONE_HOP = frozenset(
    b"connection keep-alive proxy-authenticate proxy-authorization proxy-connection te trailer "
    b"transfer-encoding upgrade content-length x-request-id".split()
)
# aiohttp has decoded the body, and the gateway asks for an answer that it can read.
_REWRITTEN = _ONE_HOP | {b"host", b"expect", b"content-encoding", b"accept-encoding"}
# By these a client would choose its own rank, or its own place inside an engine.
_REWRITTEN |= {b"x-data-parallel-rank", b"x-override-routed-dp-rank"}
_REWRITTEN |= {b"x-vllm-priority", b"x-override-priority"}
_CREDENTIALS = (b"authorization", b"x-api-key")
_REQUEST_ID = re.compile(r"[!-~]{1,128}")


def request_id(request: web.BaseRequest) -> str:
    given = request.headers.get("x-request-id", "")
    return given if _REQUEST_ID.fullmatch(given) else f"{getrandbits(128):032x}"


def credentials(request: web.BaseRequest) -> Headers:
    return [(name, value) for name, value in request.raw_headers if name.lower() in _CREDENTIALS]


def for_engine(request: web.BaseRequest) -> Headers:
    """Without credentials, which depend on the engine."""
    lowered = [(name.lower(), value) for name, value in request.raw_headers]
    return [
        (name, value)
        for name, value in _without(lowered, _REWRITTEN)
        if name not in _CREDENTIALS and not name.startswith(b"x-sortedf-")
    ]


def for_client(headers: Headers) -> list[tuple[str, str]]:
    return [
        (name.decode(), value.decode(errors="replace"))
        for name, value in _without(headers, _ONE_HOP)
    ]


def _without(headers: Headers, dropped: frozenset[bytes]) -> Iterable[tuple[bytes, bytes]]:
    for name, value in headers:
        if name == b"connection":
            dropped = dropped.union(value.lower().replace(b",", b" ").split())
    return (header for header in headers if header[0] not in dropped)
