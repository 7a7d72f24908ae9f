"""/v1/models: the models of all engines, as one list."""

import asyncio
from typing import Any

from aiohttp import web

from gateway.backends.engine import ANY_MODEL, Engine
from gateway.backends.fetch import Reply, fetch
from gateway.backends.fleet import Fleet
from gateway.backends.identity import read_cards
from gateway.backends.wire import Headers
from gateway.server.outcomes import json_response, no_engine, unknown_model

MODELS = "/v1/models"


async def models_page(path: str, fleet: Fleet, credentials: Headers, ready: bool) -> web.Response:
    engines = [each for each in fleet.engines.values() if not each.retired]
    cards = {card["id"]: card for each in engines for card in each.cards or ()}
    # An engine that wants a key which the gateway lacks lists its models only to the client.
    locked = [each for each in engines if each.serving and each.cards is None]
    replies = await asyncio.gather(*(_ask(each, credentials) for each in locked))
    listed = {card["id"]: card for reply in replies for card in read_cards(reply) or ()}
    any_name = fleet.by_model.get(ANY_MODEL, ())
    listed |= {card["id"]: card for each in any_name for card in each.cards or ()}
    for model in fleet.by_model.keys() - {ANY_MODEL}:
        listed[model] = cards.get(model) or listed.get(model) or _card(model)
    if not listed and (refused := [each for each in replies if each.status in (401, 403)]):
        code, body = refused[0].status, refused[0].body
        return web.Response(status=code, body=body, content_type="application/json")
    if not listed and not ready:
        raise no_engine()
    if path == MODELS:
        return json_response({"object": "list", "data": [listed[each] for each in sorted(listed)]})
    if (name := path.removeprefix(f"{MODELS}/")) not in listed:
        raise unknown_model(name)
    return json_response(listed[name])


async def _ask(engine: Engine, credentials: Headers) -> Reply:
    try:
        return await fetch(
            engine.pool, MODELS, engine.authorize(credentials), engine.timeouts.probe_s
        )
    except OSError:
        return Reply(0, b"")


def _card(model: str) -> dict[str, Any]:
    return {"id": model, "object": "model", "created": 0, "owned_by": "sortedf"}
