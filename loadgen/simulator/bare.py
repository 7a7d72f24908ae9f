"""No gateway: a load balancer that hands every request to an engine at once."""

import math
from collections import Counter, OrderedDict
from collections.abc import Sequence
from itertools import cycle

from loadgen.engine.model import EngineModel
from loadgen.simulator.flight import Flight
from loadgen.workload.turns import Turn

BARE, LEAST_CONNECTIONS, STICKY = BALANCERS = ("bare", "least-connections", "sticky")
_LIVE_S = 60  # Nobody tells a balancer that a session is over.


class Bare:
    """`sticky` gives a new session the engine with the fewest live ones, and keeps it there."""

    waiting = 0
    due_s = math.inf

    def __init__(self, engines: Sequence[EngineModel], name: str) -> None:
        self._engines, self._name = engines, name
        self._rotation = cycle(range(len(engines)))
        self._flights: dict[Turn, Flight] = {}
        self._homes: dict[int, EngineModel] = {}
        self._seen_s: OrderedDict[int, float] = OrderedDict()  # Of live sessions, oldest first.

    def arrive(self, flight: Flight, now_s: float) -> None:
        first, session = next(self._rotation), flight.turn.session
        engines = [*self._engines[first:], *self._engines[:first]]
        if self._name != BARE:
            engines.sort(key=lambda engine: len(engine.running) + len(engine.waiting))
        sticks = self._name == STICKY and session is not None
        self._flights[flight.turn] = flight
        flight.send_to(self._home(session or 0, engines, now_s) if sticks else engines[0])

    def abandon(self, turn: Turn, now_s: float) -> None:
        self._flights.pop(turn).withdraw()

    def advanced(self, flights: Sequence[Flight], ended: Sequence[Flight], now_s: float) -> None:
        for flight in ended:
            del self._flights[flight.turn]

    def dispatch(self, now_s: float) -> None:
        pass

    def _home(self, session: int, engines: Sequence[EngineModel], now_s: float) -> EngineModel:
        seen_s = self._seen_s
        if session not in self._homes:
            while seen_s and next(iter(seen_s.values())) < now_s - _LIVE_S:
                seen_s.popitem(last=False)
            live = Counter(self._homes[each] for each in seen_s)
            self._homes[session] = min(engines, key=live.__getitem__)
        seen_s[session] = now_s
        seen_s.move_to_end(session)
        return self._homes[session]
