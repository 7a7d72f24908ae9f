"""/engines/drain and /engines/resume: take an engine out of service, and bring it back."""

import re

from aiohttp import web

from gateway.backends.fleet import Fleet
from gateway.config.settings import http_url
from gateway.dialects.fields import BadRequest, parse_body
from gateway.server.intake.incoming import Incoming
from gateway.server.outcomes import Outcome, Refusal, json_response

DRAIN, RESUME = "/engines/drain", "/engines/resume"
_MAX_VALUES = 100


async def drain_page(incoming: Incoming, fleet: Fleet) -> web.Response:
    """Asking again changes nothing, and says whether it is empty yet."""
    incoming.access.require_trust(incoming.request)
    try:
        await incoming.read_body()
        address, rank = _split(str(parse_body(incoming.body, _MAX_VALUES).get("url")))
    except (BadRequest, ValueError):
        message = 'The body must be like {"url": "http://10.0.0.5:8000"}.'
        raise Refusal(Outcome.BAD_REQUEST, message, "url") from None
    finally:
        incoming.slot.leave()
    engines = [
        engine
        for url, engine in fleet.engines.items()
        if (url if rank else url.partition("#")[0]) == address + rank
    ]
    if not engines:
        raise Refusal(Outcome.NOT_FOUND, "No engine has this URL. /status lists them.", "url")
    for engine in engines:
        engine.drain(incoming.route == DRAIN)
    rows = [{"url": each.url, "draining": each.drained, "empty": each.empty} for each in engines]
    return json_response({"engines": rows})


def _split(url: str) -> tuple[str, str]:
    """An address, and the `#2` that names one of its ranks."""
    address = re.sub(r"#[0-9]{1,6}$", "", url)
    return http_url(address), url[len(address) :]
