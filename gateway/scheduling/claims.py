"""Reserves an engine for the job that waits for it, against later jobs here and on other replicas.

Without this, small jobs would take the room as fast as it opened, and a large job would starve.
A reservation lasts one round, and blocks the jobs that are tried later in it. A cheaper arrival can
still be sorted ahead of the waiting job, until aging has made that job the first.
"""

import math
from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

# We let another gateway replica's job go first only if its sort key is better by this factor, so
# that two replicas never each wait for the other.
_REPLICA_MARGIN = 1.5
# A sort key that is better than any job's. A job that reserves an engine with it blocks all later
# jobs of the same priority from that engine.
BEST_RANK = -math.inf
# A sort key that is worse than any queued job's. A job that reserves an engine with it blocks only
# jobs of lower priority from that engine.
WORST_RANK = math.inf


class ClaimKind(IntEnum):
    """What a waiting job is compared by across gateway replicas. A lower kind goes first.

    Redis stores these numbers, so they must not change.
    """

    # The job's tenant has had less than its fair share. Such jobs are compared by their tenant's
    # engine time minus the most-served tenant's, and the most negative goes first.
    TENANT_BEHIND = 0
    # Jobs are compared by their wait in seconds, negated. Only earlier gateway versions send this
    # kind.
    AGE = 2
    # The usual case: jobs are compared by their cost, discounted for the time that they have
    # waited. The lowest goes first.
    AGED_RANK = 3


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
        # Gateways of an earlier version let our job go first only if it has waited far longer than
        # their own job. We scale up the wait that we report, to make up for that.
        return Claim(self.priority, ClaimKind.AGE, -_REPLICA_MARGIN * self.waited_s)


class Claims:
    """Which waiting job has first call on each engine, keyed by the engine's name.

    The scheduler rebuilds this in each admission round, except for the other replicas' claims.
    """

    def __init__(self) -> None:
        # For each engine, our first job that waits for it. Other gateway replicas read these.
        self.local: dict[str, Claim] = {}
        # For each engine, the first job that waits for it on another gateway replica.
        self.remote: Mapping[str, Claim] = {}
        # The names of the engines on which an interactive job is waiting for KV tokens or a slot.
        self.short_of_room: set[str] = set()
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
        """Whether the engine is reserved for a job ahead of those of this priority and rank."""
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
