"""Give requests arrival times, or change the ones they have. Input and output are by arrival.

A rate counts sessions, and requests that belong to none.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gateway.errors import UserError
from loadgen.request import Request
from loadgen.workload.turns import openers

_ARRIVAL_STREAM = 1  # Keeps gaps independent of lengths that were drawn from the same seed.


def mean_rate_per_s(requests: Sequence[Request]) -> float | None:
    """One over the mean gap, or None when all start at once."""
    firsts = openers(requests)
    span_s = firsts[-1].arrival_s - firsts[0].arrival_s if firsts else 0
    return (len(firsts) - 1) / span_s if span_s else None


def with_arrivals(
    requests: Sequence[Request], rate_per_s: float, seed: int, burstiness: float = 1.0
) -> list[Request]:
    """Gamma gaps of shape `burstiness`, as in vLLM: 1 is Poisson, and less is burstier."""
    rng = np.random.default_rng([seed, _ARRIVAL_STREAM])
    gaps_s = rng.gamma(burstiness, 1 / burstiness, len(requests)) / rate_per_s
    gaps_s[:1] = 0
    starts_s = iter(gaps_s.cumsum().tolist())
    moves: dict[str | None, tuple[float, float]] = {}  # Each session's old and new start.
    moved = []
    for request in requests:
        if request.session is None or request.session not in moves:
            moves[request.session] = request.arrival_s, next(starts_s)
        old_s, new_s = moves[request.session]
        moved.append(replace(request, arrival_s=new_s + (request.arrival_s - old_s)))
    return sorted(moved, key=lambda each: each.arrival_s)


def at_load(requests: Sequence[Request], rate_per_s: float, seed: int) -> list[Request]:
    """A timed trace keeps the shape of its bursts; other workloads get Poisson arrivals."""
    if mean_rate_per_s(requests):
        return at_rate(requests, rate_per_s)
    return with_arrivals(requests, rate_per_s, seed)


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


def sped_up(requests: Sequence[Request], speed: float) -> list[Request]:
    """For an engine that runs `speed` times faster than life: pauses shrink too."""
    return [
        replace(each, pause_s=each.pause_s and each.pause_s / speed)
        for each in scale_times(requests, 1 / speed)
    ]
