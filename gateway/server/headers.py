"""Which headers cross the gateway, in each direction."""

import re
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
_REWRITTEN |= set(_CREDENTIALS)
_REQUEST_ID = re.compile(r"[!-~]{1,128}")


def request_id(request: web.BaseRequest) -> str:
    given = request.headers.get("x-request-id", "")
    return given if _REQUEST_ID.fullmatch(given) else f"{getrandbits(128):032x}"


def credentials(request: web.BaseRequest) -> Headers:
    return [(name, value) for name, value in request.raw_headers if name.lower() in _CREDENTIALS]


def for_engine(request: web.BaseRequest) -> Headers:
    """Without credentials, which depend on the engine."""
    lowered = [(name.lower(), value) for name, value in request.raw_headers]
    dropped = _with_named(_REWRITTEN, lowered)
    return [each for each in lowered if each[0] not in dropped and each[0][:10] != b"x-sortedf-"]


def for_client(headers: Headers) -> list[tuple[str, str]]:
    dropped = _with_named(_ONE_HOP, headers)
    return [
        (name.decode(), value.decode(errors="replace"))
        for name, value in headers
        if name not in dropped
    ]


def _with_named(dropped: frozenset[bytes], headers: Headers) -> frozenset[bytes]:
    """`Connection` may name more headers that are for one hop."""
    for name, value in headers:
        if name == b"connection" and value != b"keep-alive":
            dropped = dropped.union(value.lower().replace(b",", b" ").split())
    return dropped
