"""Synthetic workloads in the shapes of today's traffic. Lengths and pauses are log-normal."""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

from loadgen.request import Request

_BLOCK_TOKENS = 64


class Spread(NamedTuple):
    median: float
    sigma: float
    most: float

    def draw(self, rng: random.Random) -> float:
        return min(self.most, rng.lognormvariate(math.log(self.median), self.sigma))

    def count(self, rng: random.Random) -> int:
        return max(1, round(self.draw(rng)))


_ONE = Spread(1, 0, 1)


@dataclass(frozen=True)
class Client:
    """One kind of user. With `turns`, each sends its whole history again after every answer."""

    share: float
    first_prompt: Spread
    output: Spread
    system_blocks: int = 0  # Of a system prompt that all of this kind share.
    turns: Spread = _ONE
    later_prompt: Spread = _ONE
    pause_s: Spread = _ONE
    longest_context_tokens: int = 100_000

    def requests(self, rng: random.Random, name: str) -> Iterator[Request]:
        system = tuple(range(self.system_blocks))
        block_tokens = _BLOCK_TOKENS if system else 0
        session, pause_s = name if self.turns.most > 1 else None, None
        tokens = len(system) * block_tokens + max(block_tokens, self.first_prompt.count(rng))
        for _ in range(self.turns.count(rng)):
            output = self.output.count(rng)
            yield Request(
                0.0, tokens, output, system, block_tokens, session=session, pause_s=pause_s
            )
            if tokens + output >= self.longest_context_tokens:
                return
            tokens += output + self.later_prompt.count(rng)
            pause_s = self.pause_s.draw(rng)


def _person(share: float, first_prompt: Spread) -> Client:
    turns, pause_s = Spread(4.3, 0.85, 20), Spread(20, 0.7, 120)
    return Client(share, first_prompt, Spread(300, 0.7, 2000), 9, turns, _MESSAGE, pause_s)


_MESSAGE = Spread(80, 0.9, 40_000)
WORKLOADS = {
    "chats": [Client(1, Spread(1750, 0.8, 7000), Spread(400, 0.5, 1024))],
    "documents": [
        Client(0.8, Spread(300, 1.2, 8000), Spread(200, 0.9, 2000)),
        Client(0.2, Spread(24_000, 0.7, 100_000), Spread(350, 0.6, 2000)),
    ],
    "reasoning": [Client(1, Spread(250, 0.8, 4000), Spread(3000, 0.9, 30_000))],
    "conversations": [_person(2 / 3, _MESSAGE), _person(1 / 3, Spread(6000, 0.9, 40_000))],
    "agents": [
        Client(
            1,
            first_prompt=Spread(4000, 0.6, 20_000),
            output=Spread(150, 0.8, 2000),
            system_blocks=156,
            turns=Spread(20, 0.5, 60),
            later_prompt=Spread(900, 1.1, 20_000),
            pause_s=Spread(1.5, 1.2, 60),
        )
    ],
}


def endless(workload: str | list[Client], seed: int) -> Iterator[list[Request]]:
    """One session, or one lone request, after another. All arrive at 0."""
    rng = random.Random(seed)
    clients = WORKLOADS[workload] if isinstance(workload, str) else workload
    for number in count():
        (client,) = rng.choices(clients, [each.share for each in clients])
        yield list(client.requests(rng, str(number)))


def generate(workload: str | list[Client], sessions: int, seed: int = 0) -> list[Request]:
    drawn = endless(workload, seed)
    return [request for _ in range(sessions) for request in next(drawn)]
