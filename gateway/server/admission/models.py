"""What a model's engines have in common, worked out now and then instead of for each request."""

import asyncio
from collections.abc import Sequence

from gateway.backends.engine import Engine
from gateway.backends.fleet import Fleet
from gateway.dialects import SCHEDULED_ROUTES

_FRESH_S = 0.25
_UNKNOWN = 1 << 60
_FEW = 8


class ModelView:
    def __init__(self, model: str, engines: Sequence[Engine], now_s: float) -> None:
        self.model = model
        self.engines = engines
        self.stale_at_s = now_s + _FRESH_S
        self.serving = [each for each in engines if each.serving]
        self.overflow_is_fatal = any(each.kind.overflow_is_fatal for each in engines)
        self.tokenizer = next(filter(None, (each.target.tokenizer for each in engines)), None)
        self.longest_prompt = max(map(_longest_prompt, engines), default=_UNKNOWN)
        self.default_limits: dict[str, int | None] = {}  # By route, for want of `max_tokens`.
        for route in SCHEDULED_ROUTES:
            limits = {each.kind.default_output_tokens.get(route) for each in engines}
            self.default_limits[route] = limits.pop() if len(limits) == 1 else None
        self.work_s: dict[int, float] = {}  # By priority, once a refusal has asked.
        self._turn = 0

    def some(self) -> list[Engine]:
        """A few of those that serve, and others the next time."""
        serving, self._turn = self.serving, self._turn + 1
        start = self._turn % len(serving) if serving else 0
        few = serving[start : start + _FEW]
        return few + serving[: min(start, _FEW - len(few))]


class ModelViews:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._now = asyncio.get_running_loop().time
        self._routing = fleet.by_model
        self._views: dict[str, ModelView] = {}

    def __getitem__(self, model: str) -> ModelView:
        if self._routing is not self._fleet.by_model:  # The fleet replaces it at every change.
            self._routing, self._views = self._fleet.by_model, {}
        view, now_s = self._views.get(model), self._now()
        if not view or now_s >= view.stale_at_s:
            view = self._views[model] = ModelView(model, self._routing.get(model, []), now_s)
        return view


def _longest_prompt(engine: Engine) -> int:
    capacity = engine.state.capacity
    # Any other cache may be many times the size that it states.
    cache_tokens = (
        capacity.kv_tokens if capacity.overflow_is_fatal and engine.kv_budget else _UNKNOWN
    )
    return capacity.context_tokens or cache_tokens
