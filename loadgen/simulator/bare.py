"""No gateway: a load balancer that hands every request to an engine at once."""

from collections.abc import Sequence
from itertools import cycle

from loadgen.engine.model import EngineModel
from loadgen.simulator.flight import Flight


class Bare:
    waiting = 0

    def __init__(self, engines: Sequence[EngineModel], least_connections: bool = False) -> None:
        self._engines = engines
        self._turns = cycle(range(len(engines)))
        self._least_connections = least_connections

    def arrive(self, flight: Flight, now_s: float) -> None:
        turn = next(self._turns)
        engines = [*self._engines[turn:], *self._engines[:turn]]
        if self._least_connections:
            engines.sort(key=lambda engine: len(engine.running) + len(engine.waiting))
        engines[0].add(flight)

    def advanced(self, flights: Sequence[Flight], now_s: float) -> None:
        pass

    def dispatch(self, now_s: float) -> None:
        pass
