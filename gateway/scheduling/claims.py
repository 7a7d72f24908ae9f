"""Reserves an engine for the job that waits for it, against later jobs here and on other replicas.

Without this, small jobs would take the room as fast as it opened, and a large job would starve.
"""

import math
from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

# We yield to another replica's job only if its rank is better by this factor, so both never yield.
_REPLICA_MARGIN = 1.5
# Reserving an engine at this rank lets no job of the same class or a lower one pass.
WHOLE_CLASS = -math.inf
# Reserving an engine at this rank stops only jobs of lower classes.
LOWER_CLASSES = math.inf


class ClaimKind(IntEnum):
    """What a claim's rank measures. A lower kind goes first. Redis stores these numbers."""

    TENANT_LEAD = 0  # The tenant's engine time minus the leading tenant's: it is behind.
    AGE = 2  # Minus the job's wait in seconds. Only replicas of earlier releases send this.
    AGED_RANK = 3  # The job's rank after aging.


class Claim(NamedTuple):
    """A waiting job's right to go next. Claims sort as tuples, and the lowest goes first."""

    priority: int
    kind: int
    rank: float
    waited_s: float = 0.0

    def by_age(self) -> "Claim":
        """The same claim in the terms of earlier releases, which compare waits and not costs."""
        if self.kind != ClaimKind.AGED_RANK:
            return self
        # Those releases let their own cheap jobs pass any wait, so we overstate ours to even it out.
        return Claim(self.priority, ClaimKind.AGE, -_REPLICA_MARGIN * self.waited_s)


class Claims:
    """Who waits for each engine, by its name. All but `remote` is rebuilt in each round."""

    def __init__(self) -> None:
        self.local: dict[str, Claim] = {}  # Our best claim on each engine, for other replicas.
        self.remote: Mapping[str, Claim] = {}  # The best claim of any other replica.
        self.short_of_room: set[str] = set()  # Where an interactive job lacks KV tokens or slots.
        self._reserved: dict[str, tuple[int, float]] = {}  # The priority and rank to beat.

    def clear(self) -> None:
        self.local, self.short_of_room, self._reserved = {}, set(), {}

    def reserve(self, engine: str, claim: Claim, rank: float) -> None:
        """Keep an engine from lower classes, and from jobs of the class at `rank` or worse."""
        self.local.setdefault(engine, claim)
        to_beat = claim.priority, rank
        self._reserved[engine] = min(to_beat, self._reserved.get(engine, to_beat))

    def is_reserved(self, engine: str, priority: int, rank: float) -> bool:
        """Whether a job of this class and rank must leave the engine to another job here."""
        return engine in self._reserved and (priority, rank) >= self._reserved[engine]

    def is_claimed_remotely(self, engine: str, claim: Claim) -> bool:
        """Whether a clearly better job waits for the engine on another replica."""
        if not (other := self.remote.get(engine)):
            return False
        if other.kind == ClaimKind.AGE:
            claim = claim.by_age()
        margin = _REPLICA_MARGIN if other.rank > 0 else 1 / _REPLICA_MARGIN
        theirs = other.priority, other.kind, other.rank * margin
        return theirs < (claim.priority, claim.kind, claim.rank)
