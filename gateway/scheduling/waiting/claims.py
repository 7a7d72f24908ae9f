"""Keeps an engine's room for the job that waits for it, here or on another replica.

If smaller jobs could take the room as it opened, a large one would never go.
"""

import math
from collections.abc import Iterable, Mapping
from enum import IntEnum
from typing import NamedTuple

_TOLERANCE = 1.5  # Replicas need not take turns over jobs of about the same rank.


class Kind(IntEnum):
    """What a claim's rank is. Lower goes first. Replicas exchange these numbers."""

    OWED = 0  # How far its tenant is behind another.
    AGE = 2  # Minus its wait. Replicas of earlier releases send these.
    RANKED = 3  # Its aged cost in steps.


class Claim(NamedTuple):
    priority: int
    kind: int
    rank: float
    waited_s: float = 0.0

    def by_age(self) -> "Claim":
        if self.kind != Kind.RANKED:
            return self
        # An earlier release lets its cheap jobs pass any age, which the factor makes up for.
        return Claim(self.priority, Kind.AGE, -_TOLERANCE * self.waited_s)


class Claims:
    """By the names of engines."""

    def __init__(self) -> None:
        self.here: dict[str, Claim] = {}  # The best that waits for each.
        self.elsewhere: Mapping[str, Claim] = {}
        self.short_of_room: set[str] = set()  # Where an interactive job lacks memory or slots.
        self._bars: dict[str, tuple[int, float]] = {}  # Only a lower priority and rank may pass.

    def clear(self) -> None:
        self.here, self.short_of_room, self._bars = {}, set(), {}

    def wait_for(self, engines: Iterable[str], claim: Claim) -> None:
        """No lower class gets any of them."""
        for engine in engines:
            self.here.setdefault(engine, claim)
            self.keep(engine, claim.priority, math.inf)

    def keep(self, engine: str, priority: int, rank: float) -> None:
        self._bars[engine] = min((priority, rank), self._bars.get(engine, (priority, rank)))

    def is_kept(self, engine: str, priority: int, rank: float) -> bool:
        return engine in self._bars and (priority, rank) >= self._bars[engine]

    def is_claimed_elsewhere(self, engine: str, claim: Claim) -> bool:
        if not (other := self.elsewhere.get(engine)):
            return False
        if other.kind == Kind.AGE:
            claim = claim.by_age()
        # The margin keeps two replicas from both yielding.
        margin = _TOLERANCE if other.rank > 0 else 1 / _TOLERANCE
        return (other.priority, other.kind, other.rank * margin) < claim[:3]
