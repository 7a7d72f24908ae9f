"""Give requests arrival times, or change the ones they have. Input and output are by arrival."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gateway.errors import UserError
from loadgen.request import Request

_ARRIVAL_STREAM = 1  # Keeps gaps independent of lengths that were drawn from the same seed.


def mean_rate_per_s(requests: Sequence[Request]) -> float | None:
    """One over the mean gap, or None when all arrive at once."""
    span_s = requests[-1].arrival_s - requests[0].arrival_s if requests else 0
    return (len(requests) - 1) / span_s if span_s else None


def with_arrivals(
    requests: Sequence[Request], rate_per_s: float, seed: int, burstiness: float = 1.0
) -> list[Request]:
    """Gamma gaps of shape `burstiness`, as in vLLM: 1 is Poisson, and less is burstier."""
    rng = np.random.default_rng([seed, _ARRIVAL_STREAM])
    gaps_s = rng.gamma(burstiness, 1 / burstiness, len(requests)) / rate_per_s
    gaps_s[:1] = 0
    return [
        replace(request, arrival_s=arrival_s)
        for request, arrival_s in zip(requests, gaps_s.cumsum().tolist(), strict=True)
    ]


def at_rate(requests: Sequence[Request], rate_per_s: float) -> list[Request]:
    """Stretch or squeeze time to a mean rate, which keeps the shape of the bursts."""
    current_per_s = mean_rate_per_s(requests)
    if current_per_s is None and len(requests) > 1:
        raise UserError("these requests all arrive at once, so no time scale gives them a rate")
    return scale_times(requests, (current_per_s or 0) / rate_per_s)


def scale_times(requests: Sequence[Request], factor: float) -> list[Request]:
    """Multiply the time since the first arrival by `factor`."""
    return [
        replace(request, arrival_s=(request.arrival_s - requests[0].arrival_s) * factor)
        for request in requests
    ]


def in_window(requests: Sequence[Request], start_s: float, end_s: float) -> list[Request]:
    """Those that arrive in [start_s, end_s), the first of them moved to 0."""
    return scale_times([each for each in requests if start_s <= each.arrival_s < end_s], 1)
