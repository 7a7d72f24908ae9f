"""One workload at many rates and on fleets of many sizes, each simulated once."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from loadgen.request import Request
from loadgen.results import Result, summarize
from loadgen.simulator.arms import MAX_ENGINES, Setup
from loadgen.simulator.bare import BARE, LEAST_CONNECTIONS, STICKY
from loadgen.simulator.clients import ENDLESS_PATIENCE
from loadgen.workload.arrivals import at_load, scale_times
from loadgen.workload.turns import openers

Limits = Mapping[str, float]  # Seconds by percentile, such as {"p99": 60}.

_BISECTIONS = 4
_KNEE = 3  # Sessions reach capacity where their mean latency is this many times that when idle.
_IDLE_LOAD = 0.05
_MOST_DOUBLINGS = 6


class Capacity(NamedTuple):
    per_s: float
    is_reached: bool = True  # If not, the sessions are too few to load the engines at any rate.


class Sweep:
    def __init__(
        self,
        setup: Setup,
        requests: Sequence[Request],
        seed: int = 0,
        on_run: Callable[[str, float, int], None] = lambda arm, rate_per_s, engines: None,
    ) -> None:
        self._setup, self._requests, self._seed, self._on_run = setup, requests, seed, on_run
        self._starts = len(openers(requests))
        self.has_sessions = self._starts < len(requests)
        self._results: dict[tuple[str, float, int], Result] = {}

    def balancers(self, engines: int | None = None) -> list[str]:
        """The plain ones that differ here. The last is usually the best."""
        if (engines or self._setup.engines) == 1:
            return [BARE]
        return [BARE, LEAST_CONNECTIONS, *[STICKY] * self.has_sessions]

    @cached_property
    def capacity(self) -> Capacity:
        """The rate at which the engines drain the workload as one burst.

        A burst of sessions empties the cache, so their capacity is the knee of the latency.
        """
        setup, arm = replace(self._setup, patience=ENDLESS_PATIENCE), self.balancers()[-1]
        burst = setup.run(arm, scale_times(self._requests, 0))
        drained_per_s = float(self._starts / summarize(burst)["drain_s"])
        if all(each.pause_s is None for each in self._requests):
            return Capacity(drained_per_s)

        def mean_s(rate_per_s: float) -> float:
            self._on_run(arm, rate_per_s, setup.engines)
            return _mean_s(setup.run(arm, at_load(self._requests, rate_per_s, self._seed)))

        most_s = _KNEE * mean_s(_IDLE_LOAD * drained_per_s)
        if _mean_s(burst) <= most_s:
            return Capacity(drained_per_s, is_reached=False)
        rates = [drained_per_s * 2**times for times in range(_MOST_DOUBLINGS)]
        knee_per_s = _highest(lambda rate: mean_s(rate) <= most_s, rates)
        return Capacity(knee_per_s or _IDLE_LOAD * drained_per_s)

    def result(self, arm: str, rate_per_s: float, engines: int | None = None) -> Result:
        key = arm, rate_per_s, engines or self._setup.engines
        if key not in self._results:
            self._on_run(*key)
            requests = at_load(self._requests, rate_per_s, self._seed)
            self._results[key] = replace(self._setup, engines=key[2]).run(arm, requests)
        return self._results[key]

    def baseline(self, rate_per_s: float) -> str:
        """The plain balancer with the fewest failures, and then the lowest mean."""

        def rank(arm: str) -> tuple[int, float]:
            result = self.result(arm, rate_per_s)
            return summarize(result)["failed"], _mean_s(result)

        return min(self.balancers(), key=rank)

    def highest_rate(self, arm: str, rates_per_s: Sequence[float], limits: Limits) -> float | None:
        """The highest rate below the first that breaks a limit."""
        return _highest(lambda rate: _within(self.result(arm, rate), limits), rates_per_s)

    def fewest_engines(self, policy: str | None, rate_per_s: float, limits: Limits) -> int | None:
        """Without a policy, behind any plain balancer. None if more engines do not help."""

        def enough(engines: int) -> bool:
            arms = [policy] if policy else reversed(self.balancers(engines))
            return any(_within(self.result(arm, rate_per_s, engines), limits) for arm in arms)

        busy = rate_per_s / self.capacity.per_s * self._setup.engines
        low, high = 0, min(MAX_ENGINES, math.ceil(busy))
        while not enough(high):
            if high >= min(MAX_ENGINES, self._starts, busy / _IDLE_LOAD):
                return None
            low, high = high, min(MAX_ENGINES, 2 * high)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if enough(middle) else (middle, high)
        return high


def _highest(meets: Callable[[float], bool], rates_per_s: Sequence[float]) -> float | None:
    low = 0.0
    for high in sorted(rates_per_s):
        if not meets(high):
            break
        low = high
    else:
        return low
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if meets(middle) else (low, middle)
    return low or None


def _within(result: Result, limits: Limits) -> bool:
    """A failed request counts as one that took for ever."""
    times_s = [1e300 if each.latency_s is None else each.latency_s for each in result.records]
    return all(np.percentile(times_s, int(name[1:])) <= most_s for name, most_s in limits.items())


def _mean_s(result: Result) -> float:
    return summarize(result)["latency"]["mean"] or math.inf
