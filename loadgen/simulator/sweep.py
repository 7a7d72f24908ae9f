"""What a gateway would do for a workload: its gain at each rate, and the highest safe rate."""

from collections.abc import Callable, Sequence

from loadgen.request import Request
from loadgen.results import Result, summarize
from loadgen.simulator.arms import Setup
from loadgen.simulator.bare import BARE
from loadgen.workload.arrivals import at_load, scale_times

_BISECTIONS = 4


class Sweep:
    def __init__(
        self,
        setup: Setup,
        requests: Sequence[Request],
        seed: int,
        on_run: Callable[[str, float], None] = lambda arm, rate_per_s: None,
    ) -> None:
        self._setup = setup
        self._requests = requests
        self._seed = seed
        self._on_run = on_run
        self._results: dict[tuple[str, float], Result] = {}

    def capacity_per_s(self) -> float:
        """The rate at which the bare engines drain the whole workload."""
        result = self._setup.run(BARE, scale_times(self._requests, 0))
        return float(summarize(result)["throughput"]["requests_per_s"])

    def result(self, arm: str, rate_per_s: float) -> Result:
        """A timed trace keeps the shape of its bursts; other workloads get Poisson arrivals."""
        if (arm, rate_per_s) not in self._results:
            self._on_run(arm, rate_per_s)
            requests = at_load(self._requests, rate_per_s, self._seed)
            self._results[arm, rate_per_s] = self._setup.run(arm, requests)
        return self._results[arm, rate_per_s]

    def highest_rate(
        self, arm: str, rates_per_s: Sequence[float], limits_s: dict[str, float]
    ) -> float | None:
        """The highest rate below the first that breaks a limit, such as {"p99": 60}."""

        def meets(rate_per_s: float) -> bool:
            latency = summarize(self.result(arm, rate_per_s))["latency"]
            return all(latency[name] <= limit_s for name, limit_s in limits_s.items())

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
