"""The record of one request, for its log line and the metrics. It holds no text of the request."""

import time
from dataclasses import dataclass, field
from typing import Any

from gateway.scheduling.forecast import Forecast
from gateway.server.outcomes import Outcome

LOG_VERSION = 1


@dataclass(slots=True)
class RequestRecord:
    id: str
    route: str
    began_s: float  # On the loop's clock.
    arrived_at: float = field(default_factory=time.time)
    model: str | None = None  # Only a name that an engine or the settings gave.
    engine: str | None = None
    priority: str | None = None
    stream: bool = False
    outcome: Outcome = Outcome.INTERNAL_ERROR
    status: int | None = None
    attempts: int = 0
    queue_s: float | None = None
    ttft_s: float | None = None
    latency_s: float = 0.0
    prompt_tokens: int | None = None
    output_tokens: int | None = None
    sequences: int = 1
    forecast: Forecast | None = None

    def log_line(self) -> dict[str, Any]:
        forecast = self.forecast
        return {
            "version": LOG_VERSION,
            "id": self.id,
            "arrived_at": round(self.arrived_at, 4),
            "route": self.route,
            "model": self.model,
            "engine": self.engine,
            "priority": self.priority,
            "stream": self.stream,
            "outcome": self.outcome.value,
            "status": self.status,
            "attempts": self.attempts,
            "queue_s": self.queue_s and round(self.queue_s, 4),
            "ttft_s": self.ttft_s and round(self.ttft_s, 4),
            "latency_s": round(self.latency_s, 4),
            "prompt_tokens": self.prompt_tokens,
            "output_tokens": self.output_tokens,
            "sequences": self.sequences,
            "estimate": forecast
            and {"low": forecast.low, "median": forecast.median, "high": forecast.high},
        }
