"""Reserves an engine for the job that waits for it, against later jobs here and on other replicas.

Without this, small jobs would take the room as fast as it opened, and a large job would starve.
"""

import math
from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

# We yield to another replica's job only if its rank is better by this factor, so both never yield.
_REPLICA_MARGIN = 1.5
# No job ranks better than this. An engine reserved at this rank is closed to the whole class.
BEST_RANK = -math.inf
# Every queued job ranks better than this. An engine reserved at this rank stays open to its class.
WORST_RANK = math.inf


class ClaimKind(IntEnum):
    """What a claim's rank measures. A lower kind goes first. Redis stores these numbers."""

    # For a tenant that is owed engine time: its usage minus that of the most-served tenant, so 0 or
    # less.
    TENANT_LEAD = 0
    AGE = 2  # Minus the job's wait in seconds. Only replicas of earlier releases send this.
    AGED_RANK = 3  # The job's rank after aging.


class Claim(NamedTuple):
    """A waiting job's right to go next. Claims sort as tuples, and the lowest goes first."""

    priority: int
    kind: int
    rank: float
    waited_s: float = 0.0

    def by_age(self) -> "Claim":
        """Convert this claim to the form that older gateway versions use: by wait, not by cost."""
        if self.kind != ClaimKind.AGED_RANK:
            return self
        # Older gateway versions always favour their own cheap jobs, so we inflate the wait that we
        # report to them.
        return Claim(self.priority, ClaimKind.AGE, -_REPLICA_MARGIN * self.waited_s)


class Claims:
    """Which waiting job has first call on each engine, keyed by the engine's name.

    The scheduler rebuilds this in each admission round, except for the other replicas' claims.
    """

    def __init__(self) -> None:
        self.local: dict[str, Claim] = {}  # Our best claim on each engine, for other replicas.
        self.remote: Mapping[str, Claim] = {}  # The best claim of any other replica.
        self.short_of_room: set[str] = set()  # Where an interactive job lacks KV tokens or slots.
        # For each reserved engine, the priority and rank that a job must beat to start there.
        self._reserved: dict[str, tuple[int, float]] = {}

    def clear(self) -> None:
        self.local, self.short_of_room, self._reserved = {}, set(), {}

    def reserve(self, engine: str, claim: Claim, rank: float) -> None:
        """Reserve an engine for a waiting job's `claim`.

        That blocks all jobs of lower priority, and those of the same priority ranked `rank` or
        worse.
        """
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
