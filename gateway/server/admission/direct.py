"""A request that generates no text: it goes at once to an engine with few like it."""

import asyncio
import math

from gateway.backends.engine import Engine
from gateway.config.settings import BACKGROUND
from gateway.dialects.fields import read_model
from gateway.dialects.responses import RESPONSES
from gateway.dialects.summary import Summary
from gateway.server.admission.base import Admission
from gateway.server.admission.parts import Parts
from gateway.server.admission.quota import limit_of
from gateway.server.admission.stored import STORED_ROUTE
from gateway.server.intake.access import NO_TENANT
from gateway.server.intake.forms import model_in_form
from gateway.server.intake.incoming import Incoming
from gateway.server.outcomes import Outcome, Refusal, no_engine, unknown_model

_EMBEDDINGS = "/v1/embeddings"
_BYTES_PER_TOKEN = 4


class DirectAdmission(Admission):
    def __init__(self, incoming: Incoming, parts: Parts) -> None:
        self._incoming = incoming
        self._parts, self._fleet = parts, parts.fleet
        self._pinned: Engine | None = None
        self._engine: Engine | None = None
        self._failed: Engine | None = None

    async def enter(self) -> None:
        incoming, fleet, request = self._incoming, self._fleet, self._incoming.request
        if request.method != "OPTIONS":  # A browser's preflight has no key and no body.
            incoming.identify()
            await incoming.read_body()
        if incoming.batched:
            self.priority, self.background = BACKGROUND, True
        body, requested = incoming.body, None
        if request.method in ("GET", "DELETE") and (found := STORED_ROUTE.fullmatch(request.path)):
            incoming.route = f"{RESPONSES}/{{id}}{found[2] or ''}"
            self._pinned = await self._holder_of(found[1])
            requested = self._pinned.models[0]
        elif body and (body.lstrip()[:1] == b"{" or "json" in request.content_type):
            requested = await self._parts.bodies.read(incoming, read_model)
        elif named := model_in_form(request.headers.get("Content-Type", ""), body):
            requested = fleet.model_for(named)  # Servers for audio often take any name.
        if not any(fleet.by_model.values()):
            raise no_engine()
        if not (
            model := await fleet.find_model(requested) if requested else fleet.served_models[0]
        ):
            raise unknown_model(requested)
        self.model = model
        # These are on an engine already and cannot be pushed out, so listed tenants are kept apart.
        slot, tenant = incoming.slot, incoming.slot.tenant
        slot.leave()
        slot.tenant = NO_TENANT
        queue = ("passing", model, tenant.listed and tenant.name, incoming.batched)
        incoming.hold(queue, len(body))
        if incoming.route == _EMBEDDINGS and body and (limit := limit_of(incoming)):
            self.charge = self._parts.new_charge()
            tokens = len(body) // _BYTES_PER_TOKEN
            await asyncio.sleep(await self.charge.reserve(incoming, limit, tokens, 0, math.inf))

    async def next_engine(self) -> Engine:
        engines = [each for each in self._parts.views[self.model].some() if each.serving]
        if self._pinned:
            engines = [self._pinned] if self._pinned.serving else []
        if not engines:
            raise no_engine()
        self._engine = min(
            engines,
            key=lambda each: (each is self._failed, not each.state.open, each.passing_through),
        )
        self._engine.passing_through += 1
        return self._engine

    def step_back(self) -> None:
        self._failed = self._engine
        self.release()

    def release(self, summary: Summary | None = None) -> None:
        if self._engine:
            self._engine.passing_through -= 1
            self._engine = None

    async def _holder_of(self, response_id: str) -> Engine:
        engines = self._fleet.engines
        stored = await self._parts.stored.find(
            response_id, [*engines.values()], self._incoming.credentials
        )
        if not stored or stored.engine_url not in engines:
            raise Refusal(Outcome.NOT_FOUND, "No engine has stored a response with this id.")
        return engines[stored.engine_url]
