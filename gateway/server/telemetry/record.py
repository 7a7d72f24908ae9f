"""The record of one request, for its log line and the metrics. It holds no text of the request."""

from base64 import urlsafe_b64encode
from collections.abc import Iterable
from hashlib import blake2b
from itertools import pairwise
from typing import Any, NamedTuple

from gateway.scheduling.engine.calibration import Capacity
from gateway.scheduling.job import NO_PREFIX, Forecast, JobState, Prefix, Wait
from gateway.server.outcomes import Outcome

LOG_VERSION = 2
NO_ENGINE, QUOTA = "no_engine", "quota"  # The causes of a wait that the scheduler does not see.
WAITS = (*Wait, NO_ENGINE, QUOTA)
_HASH_BYTES = 6  # Eight characters.


class RequestRecord(NamedTuple):
    """Only `Exchange` makes one, from what each stage has kept."""

    id: str
    route: str
    arrived_at: float
    observed: bool = False  # It was passed on in observe mode.
    model: str | None = None  # Only a name that an engine or the settings gave.
    engine: str | None = None
    kv_budget: int | None = None  # What its cache was found to hold, at the last attempt.
    capacity: Capacity | None = None
    priority: str | None = None
    background: bool = False
    over_quota: bool = False  # So it was refused, held, or moved to the background.
    tenant: str | None = None
    session: int | None = None
    stream: bool = False
    outcome: Outcome = Outcome.INTERNAL_ERROR
    status: int | None = None
    attempts: int = 0
    queue_s: float | None = None
    waited_for: str | None = None  # One of WAITS.
    sent_s: float | None = None  # From arrival to the start of the last attempt.
    ttft_s: float | None = None
    latency_s: float = 0.0
    deadline_s: float | None = None
    prompt_tokens: int | None = None
    cached_tokens: int | None = None
    output_tokens: int | None = None
    max_tokens: int | None = None
    sequences: int = 1
    forecast: Forecast | None = None
    scheduled: JobState | None = None
    prefix: Prefix = NO_PREFIX

    def log_line(self, secret: bytes) -> dict[str, Any]:
        forecast, scheduled, capacity = self.forecast, self.scheduled, self.capacity
        return {
            "version": LOG_VERSION,
            "id": self.id,
            "arrived_at": round(self.arrived_at, 4),
            "route": self.route,
            "model": self.model,
            "engine": self.engine,
            "kv_budget": self.kv_budget,
            "max_sequences": capacity and capacity.max_sequences,
            "prefix_caching": capacity and capacity.prefix_caching,
            "opaque": capacity and capacity.size_unknown,
            "observe": self.observed,
            "priority": self.priority,
            "background": self.background,
            "over_quota": self.over_quota,
            "tenant": self.tenant,
            "session": None if self.session is None else _keyed_hashes([self.session], secret),
            "stream": self.stream,
            "outcome": self.outcome.value,
            "status": self.status,
            "attempts": self.attempts,
            "queue_s": self.queue_s and round(self.queue_s, 4),
            "waited_for": self.waited_for,
            "sent_s": self.sent_s and round(self.sent_s, 4),
            "ttft_s": self.ttft_s and round(self.ttft_s, 4),
            "latency_s": round(self.latency_s, 4),
            "deadline_s": self.deadline_s,
            "prompt_tokens": self.prompt_tokens,
            "cached_tokens": self.cached_tokens,
            "output_tokens": self.output_tokens,
            "max_tokens": self.max_tokens,
            "sequences": self.sequences,
            "estimate": forecast
            and {"low": forecast.low, "median": forecast.median, "high": forecast.high},
            "scheduled": scheduled
            and {
                "history_tokens": scheduled.history_tokens,
                "cached_tokens": scheduled.cached_tokens,
                "cost_s": round(scheduled.cost_s, 6),
            },
            "prefix_hashes": _keyed_hashes(self.prefix.keys, secret),
            "prefix_tokens": [end - start for start, end in pairwise((0, *self.prefix.ends))],
        }


def _keyed_hashes(values: Iterable[int], secret: bytes) -> str:
    """Without the secret, nobody can test a guess at a prompt against the log."""
    digests = (blake2b(b"%b%d" % (secret, each), digest_size=_HASH_BYTES) for each in values)
    return urlsafe_b64encode(b"".join(each.digest() for each in digests)).decode()
