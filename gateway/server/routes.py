"""The routes. No other path reaches an engine, so nothing gets round the budget."""

import asyncio
from typing import Any

from aiohttp import HttpVersion11, web
from prometheus_client import generate_latest

from gateway.backends.engine import ANY_MODEL, Engine, read_cards
from gateway.backends.fetch import Reply, fetch
from gateway.estimation.prompt import SCHEDULED_ROUTES
from gateway.server.exchange import Exchange
from gateway.server.outcomes import Outcome, Refusal, json_response, no_engine, unknown_model
from gateway.server.scheduled import ScheduledExchange
from gateway.server.service import Service
from gateway.server.status import gauges, status

_MODELS = "/v1/models"
PASSED_ROUTES = (
    *("/v1/embeddings", "/v1/rerank", "/v2/rerank", "/rerank", "/v1/score", "/score"),
    *("/tokenize", "/detokenize", "/chat_tokenize", "/v1/messages/count_tokens"),
    *("/v1/chat/completions/input_tokens", "/v1/responses/input_tokens"),
)


class Routes:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._pages = {
            "/health": self._health,
            "/ready": self._ready,
            "/metrics": self._metrics,
            "/status": self._status,
            _MODELS: self._models,
        }

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        path, method, service = request.path, request.method, self._service
        expects = request.headers.get("Expect", "").lower() == "100-continue"
        if expects and request.version >= HttpVersion11 and request.transport:
            request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        if path in SCHEDULED_ROUTES and method == "POST":
            return await ScheduledExchange(service, request).run()
        page = self._models if path.startswith(f"{_MODELS}/") else self._pages.get(path)
        known = path in SCHEDULED_ROUTES or path in PASSED_ROUTES
        if (known and method in ("POST", "OPTIONS")) or (
            path in service.config.settings.extra_routes and method != "HEAD"
        ):
            return await Exchange(service, request).run()
        try:
            if page and method in ("GET", "HEAD"):
                return await page(request)
            raise Refusal(Outcome.NOT_FOUND, "The gateway has no such route for this method.")
        except Refusal as refusal:
            response = refusal.response(path)
            if known and refusal.outcome is Outcome.NOT_FOUND:
                response.set_status(405)
                response.headers["Allow"] = "POST, OPTIONS"
            return response

    async def _health(self, request: web.BaseRequest) -> web.Response:
        return json_response({"status": "alive"})

    async def _ready(self, request: web.BaseRequest) -> web.Response:
        if self._service.ready:
            return json_response({"status": "ready"})
        return json_response({"status": "draining" if self._service.draining else "no engine"}, 503)

    async def _status(self, request: web.BaseRequest) -> web.Response:
        self._service.access.ceiling(request)
        return json_response(status(self._service, asyncio.get_running_loop().time()))

    async def _metrics(self, request: web.BaseRequest) -> web.Response:
        metrics = self._service.metrics
        metrics.gauges = gauges(status(self._service, asyncio.get_running_loop().time()))
        for model in self._service.fleet.by_model:
            metrics.series(model)
        page = await asyncio.to_thread(generate_latest, metrics.registry)
        return web.Response(body=page, headers={"Content-Type": "text/plain; version=0.0.4"})

    async def _models(self, request: web.BaseRequest) -> web.Response:
        self._service.access.ceiling(request)
        fleet = self._service.fleet
        engines = [each for each in fleet.engines.values() if not each.retired]
        cards = {card["id"]: card for each in engines for card in each.cards or ()}
        # An engine that wants a key which the gateway lacks lists its models only to the client.
        locked = [each for each in engines if each.serving and each.cards is None]
        replies = await asyncio.gather(*(self._ask(each, request) for each in locked))
        listed = {card["id"]: card for reply in replies for card in read_cards(reply) or ()}
        any_name = fleet.by_model.get(ANY_MODEL, ())
        listed |= {card["id"]: card for each in any_name for card in each.cards or ()}
        for model in fleet.by_model.keys() - {ANY_MODEL}:
            listed[model] = cards.get(model) or listed.get(model) or _card(model)
        if not listed and (refused := [each for each in replies if each.status in (401, 403)]):
            code, body = refused[0]
            return web.Response(status=code, body=body, content_type="application/json")
        if not listed and not self._service.ready:
            raise no_engine()
        if request.path == _MODELS:
            return json_response(
                {"object": "list", "data": [listed[each] for each in sorted(listed)]}
            )
        if (name := request.path.removeprefix(f"{_MODELS}/")) not in listed:
            raise unknown_model(name)
        return json_response(listed[name])

    async def _ask(self, engine: Engine, request: web.BaseRequest) -> Reply:
        credentials = engine.authorize(self._service.access.credentials_to_forward(request))
        try:
            return await fetch(engine.pool, _MODELS, credentials, engine.timeouts.probe_s)
        except OSError:
            return Reply(0, b"")


def _card(model: str) -> dict[str, Any]:
    return {"id": model, "object": "model", "created": 0, "owned_by": "sortedf"}
