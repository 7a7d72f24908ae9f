"""The routes. No other path reaches an engine, so nothing gets round the budget."""

import asyncio
import re
from collections.abc import Awaitable, Callable
from typing import TypeAlias

from aiohttp import HttpVersion11, web
from prometheus_client import generate_latest

from gateway.dialects import DIALECTS
from gateway.server.admission.stored import STORED_ROUTE
from gateway.server.outcomes import Outcome, Refusal, json_response
from gateway.server.pages.cors import Cors
from gateway.server.pages.draining import DRAIN, RESUME, drain_page
from gateway.server.pages.gauges import gauges
from gateway.server.pages.models import MODELS, models_page
from gateway.server.pages.status import status
from gateway.server.service import Service

Handler: TypeAlias = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]
PASSED_ROUTES = (
    *("/v1/embeddings", "/v1/rerank", "/v2/rerank", "/rerank", "/v1/score", "/score"),
    *("/tokenize", "/detokenize", "/chat_tokenize", "/v1/messages/count_tokens"),
    *("/v1/chat/completions/input_tokens", "/v1/responses/input_tokens"),
)
_STORED_METHODS = ("GET", "DELETE", "OPTIONS")
_BATCH_ROUTE = re.compile(r"/v1/(files|batches)(/.*)?", re.DOTALL)
_NO_BATCHES = "The Batch and Files APIs are off. Start the gateway with --batch-dir DIR."


class Routes:
    def __init__(self, service: Service) -> None:
        self.batches: Handler | None = None
        self._service = service
        self._cors = Cors(service.fleet)
        self._pages = {
            "/health": self._health,
            "/ready": self._ready,
            "/metrics": self._metrics,
            "/status": self._status,
            MODELS: self._models,
        }

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        path, method, service = request.path, request.method, self._service
        expects = request.headers.get("Expect", "").lower() == "100-continue"
        if expects and request.version >= HttpVersion11 and request.transport:
            request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        cors = {}
        if (origin := request.headers.get("Origin")) and method != "OPTIONS":
            cors = await self._cors.headers(origin, service.access.credentials_to_forward(request))
        if path in DIALECTS and method == "POST":
            return await service.serve(request, cors, queued=True)
        page = self._models if path.startswith(f"{MODELS}/") else self._pages.get(path)
        known = path in DIALECTS or path in PASSED_ROUTES
        batches = self.batches if (for_batches := _BATCH_ROUTE.fullmatch(path)) else None
        if not batches and (
            (known and method == "POST")
            or ((known or page) and method == "OPTIONS")  # The engine's CORS settings answer it.
            or (not known and method in _STORED_METHODS and STORED_ROUTE.fullmatch(path))
            or (path in service.config.settings.extra_routes and method != "HEAD")
        ):
            return await service.serve(request, cors, queued=False)
        try:
            if batches:
                response = await batches(request)
            elif page and method in ("GET", "HEAD"):
                response = await page(request)
            elif path in (DRAIN, RESUME) and method == "POST":
                response = await drain_page(service.receive(request), service.fleet)
            elif for_batches:
                raise Refusal(Outcome.NOT_FOUND, _NO_BATCHES)
            else:
                raise Refusal(Outcome.NOT_FOUND, "The gateway has no such route for this method.")
        except Refusal as refusal:
            refusal.drop_traceback()
            response = refusal.response(path)
            if known and refusal.outcome is Outcome.NOT_FOUND:
                response.set_status(405)
                response.headers["Allow"] = "POST, OPTIONS"
        if cors:
            response.headers.update(cors, vary="Origin")
        return response

    async def _health(self, request: web.BaseRequest) -> web.Response:
        return json_response({"status": "alive"})

    async def _ready(self, request: web.BaseRequest) -> web.Response:
        if self._service.ready:
            return json_response({"status": "ready"})
        return json_response({"status": "draining" if self._service.draining else "no engine"}, 503)

    async def _status(self, request: web.BaseRequest) -> web.Response:
        self._service.access.authenticate(request)
        return json_response(status(self._service, asyncio.get_running_loop().time()))

    async def _metrics(self, request: web.BaseRequest) -> web.Response:
        metrics = self._service.metrics
        metrics.gauges = gauges(status(self._service, asyncio.get_running_loop().time()))
        metrics.expect(self._service.fleet.by_model, self._service.access.classes)
        page = await asyncio.to_thread(generate_latest, metrics.registry)
        return web.Response(body=page, headers={"Content-Type": "text/plain; version=0.0.4"})

    async def _models(self, request: web.BaseRequest) -> web.Response:
        service = self._service
        service.access.authenticate(request)
        credentials = service.access.credentials_to_forward(request)
        return await models_page(request.path, service.fleet, credentials, service.ready)
