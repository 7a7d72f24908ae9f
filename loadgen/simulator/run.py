"""The event loop: arrivals and engine steps, in virtual time."""

import heapq
import math
from collections.abc import Sequence
from typing import cast

from loadgen.engine.model import EngineModel, EngineSpec
from loadgen.request import Request
from loadgen.results import Result, Sample
from loadgen.simulator.bare import Bare
from loadgen.simulator.clients import ENDLESS_PATIENCE, Clients, Patience
from loadgen.simulator.flight import Flight
from loadgen.simulator.gated import Gated
from loadgen.simulator.jobs import Gateway

_MAX_SAMPLES = 2000


def simulate(
    requests: Sequence[Request],
    spec: EngineSpec,
    arm: Gateway | str,
    engines: int = 1,
    step_log_s: list[float] | None = None,
    patience: Patience = ENDLESS_PATIENCE,
) -> Result:
    """`arm` is a gateway, or the name of a plain load balancer.

    In the paper's model a step takes one unit of time, and `step_log_s` gets what each would have
    taken under the engine's step time.
    """
    fleet = [EngineModel(spec) for _ in range(engines)]
    gateway = arm if isinstance(arm, Gateway) else None
    clients = Clients(requests, patience)
    front = Gated(fleet, gateway, clients.fail) if gateway else Bare(fleet, str(arm))
    ideal = bool(gateway and gateway.policy.as_printed)
    steps: list[tuple[float, int, list[Flight]]] = []  # A heap of steps under way, by their end.
    idle = set(range(engines))
    sampler = _Sampler(fleet)

    def start_steps(now_s: float) -> None:
        for index in [index for index in idle if fleet[index].busy]:
            idle.remove(index)
            seconds, advanced = fleet[index].step()
            if step_log_s is not None:
                step_log_s.append(seconds)
            end_s = now_s + (1.0 if ideal else seconds)
            heapq.heappush(steps, (end_s, index, cast(list[Flight], advanced)))

    while clients.unfinished:
        now_s = min(steps[0][0] if steps else math.inf, clients.due_s, front.due_s)
        if ideal:
            now_s = float(math.ceil(now_s))
        while steps and steps[0][0] <= now_s:
            _, index, advanced = heapq.heappop(steps)
            advanced = [flight for flight in advanced if not flight.withdrawn]
            ended = [flight for flight in advanced if flight.produced >= flight.output_tokens]
            for flight in ended:
                fleet[index].abort(flight)
            clients.deliver(advanced, ended, now_s)
            front.advanced(advanced, ended, now_s)
            idle.add(index)
        if clients.due_s <= now_s:
            sent, abandoned = clients.act(now_s)
            for turn in abandoned:
                front.abandon(turn, now_s)
            for flight in sent:
                front.arrive(flight, now_s)
        if not ideal:
            start_steps(now_s)  # A real engine does not wait for the gateway to answer its step.
        front.dispatch(now_s)
        start_steps(now_s)
        sampler.sample(now_s, front.waiting)

    counters = {"preemptions": sum(engine.preemptions for engine in fleet)}
    if isinstance(front, Gated):
        counters["evictions"] = front.evictions
    return Result(
        label=gateway.policy.name if gateway else str(arm),
        settings={},
        records=clients.records,
        samples=sampler.samples,
        engine="simulated",
        lengths_visible=bool(gateway and gateway.oracle),
        counters=counters,
    )


class _Sampler:
    """Keeps a bounded number of samples, however long the run turns out to be."""

    def __init__(self, fleet: Sequence[EngineModel]) -> None:
        self.samples: list[Sample] = []
        self._fleet = fleet
        self._every_s = 0.25
        self._due_s = 0.0

    def sample(self, now_s: float, outside: int) -> None:
        if now_s < self._due_s:
            return
        backlog = outside + sum(len(engine.waiting) for engine in self._fleet)
        used = sum(engine.used_tokens for engine in self._fleet)
        budget = sum(engine.spec.usable_tokens for engine in self._fleet)
        self.samples.append(Sample(now_s, backlog, used, budget))
        if len(self.samples) > _MAX_SAMPLES:
            self.samples = self.samples[::2]
            self._every_s *= 2
        self._due_s = now_s + self._every_s
