"""The paper's model: exact lengths, one unit of time a step, no guard, and no cap but memory."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace

from gateway.scheduling.job import Forecast
from gateway.scheduling.policy import Policy
from loadgen.engine.model import EngineSpec
from loadgen.request import Request
from loadgen.results import Result
from loadgen.simulator.jobs import Gateway, exact_lengths
from loadgen.simulator.run import simulate


def paper_engine(kv_tokens: int) -> EngineSpec:
    return EngineSpec(kv_tokens, 1, sys.maxsize, sys.maxsize, prefix_caching=False)


def interval_of_width(factor: float) -> Callable[[Request], Forecast]:
    """Bins whose upper end is `factor` times their lower, as a classifier would predict."""

    def oracle(request: Request) -> Forecast:
        low = 1.0
        while low * factor <= request.output_tokens:
            low *= factor
        middle = low * factor**0.5
        return Forecast(int(low), int(middle), int(low * factor), middle, middle**2)

    return oracle if factor > 1 else exact_lengths


def simulate_paper(
    requests: Sequence[Request],
    kv_tokens: int,
    policy: Policy,
    oracle: Callable[[Request], Forecast] = exact_lengths,
    engines: int = 1,
    step_log_s: list[float] | None = None,
) -> Result:
    offline = not any(request.arrival_s for request in requests)
    window = None if offline else policy.window
    gateway = Gateway(replace(policy, tail_guard=None, window=window, as_printed=True), oracle)
    return simulate(requests, paper_engine(kv_tokens), gateway, engines, step_log_s)
