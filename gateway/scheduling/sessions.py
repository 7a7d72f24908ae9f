"""Recognises the turns of a session, and learns how soon and how surely sessions come back.

A turn continues the one whose last block it contains, or the block before that, since a last block
may have grown. That one can also be the end of a system prompt, which shows when a prompt that is
no longer, or a second one, starts with it too. A client's name for its session settles such doubts,
but never overrules the prompt. Only hashes and sizes are kept.
"""

from collections import OrderedDict
from dataclasses import dataclass

import numpy as np

from gateway.scheduling.engine.clock import MEMORY
from gateway.scheduling.job import Job

MAX_KEYS = 65_536
_SMALL_SHARE = 1 / 8  # Of a usual session's context.
_LATER = -1
_COUNTS = np.arange(1.0, MEMORY + 1)


@dataclass(slots=True)
class _Turn:
    engine: str
    ended_s: float
    size: tuple[int, int]
    last_key: int | None
    kind: int
    continued_blocks: int = 0  # A prompt that has more of it has the better claim.


class Sessions:
    def __init__(self) -> None:
        self.usual_tokens = 0.0  # The context that a token of a session typically belongs to.
        self._turns: OrderedDict[int, _Turn | None] = OrderedDict()  # None: a shared start.
        self._pauses_s = np.zeros(MEMORY)  # The latest, in a ring.
        self._pauses = 0
        # By kind, with older ones counting less. A later turn is itself proof of one return.
        self._ended, self._returned = {_LATER: 1.0}, {_LATER: 1.0}

    def recognise(self, job: Job, now_s: float) -> tuple[int, str | None]:
        """The tokens that the job repeats from its session's last turn, and that turn's engine."""
        named = None if job.session is None else self._turns.get(job.session)
        turn, blocks = self._turn_before(job, named)
        if not turn:
            return 0, named.engine if named else None
        history_tokens = min(job.prefix.ends[blocks - 1], job.prompt_tokens)
        if not turn.continued_blocks:
            self._returned[turn.kind] += 1
            self._pauses_s[self._pauses % MEMORY] = max(0.0, now_s - turn.ended_s)
            self._pauses += 1
            weight = min(1, history_tokens / (self.usual_tokens or 1) / min(self._pauses, MEMORY))
            self.usual_tokens += weight * (history_tokens - self.usual_tokens)
        turn.continued_blocks = blocks
        return history_tokens, turn.engine

    def ended(self, job: Job, engine: str, now_s: float) -> None:
        kind, kept = _kind(job), 1 - 1 / MEMORY
        self._ended[kind] = self._ended.get(kind, 0) * kept + 1
        self._returned[kind] = self._returned.get(kind, 0) * kept
        keys = job.prefix.keys
        turn = _Turn(engine, now_s, _size(job), keys[-1] if keys else None, kind)
        for key in (*keys[-2:], job.session):
            if key is not None:
                self._turns[key] = self._turns.pop(key, turn) and turn
        while len(self._turns) > MAX_KEYS:
            self._turns.popitem(last=False)

    def chance_of_return(self, job: Job) -> float:
        kind = _kind(job)
        return min(1.0, self._returned.get(kind, 0) / self._ended.get(kind, 1))

    def turns_left(self, job: Job) -> float:
        kind = _kind(job)
        ended = self._ended.get(kind, 0)
        return (1 + ended) / (1 + max(0, ended - self._returned.get(kind, 0)))

    def is_session_sized(self, job: Job) -> bool:
        own_tokens = job.prompt_tokens - (
            0 if job.state.history_tokens else job.state.cached_tokens
        )
        tokens = min(job.prompt_tokens, own_tokens * job.state.turns)
        return 0 < _SMALL_SHARE * self.usual_tokens <= tokens

    def lease_s(self, job: Job, worth_s: float) -> float:
        """How long to keep its context, if a hit is worth keeping it for `worth_s`."""
        if not (chance := self.chance_of_return(job)) or not self._pauses:
            return 0.0
        # Each return within a lease gains a hit, and gives back what is left of the lease.
        leases_s = np.sort(self._pauses_s[: self._pauses])
        returned_s = _COUNTS[: len(leases_s)] * (worth_s + leases_s) - leases_s.cumsum()
        gains_s = returned_s * (chance / len(leases_s)) - leases_s
        best = gains_s.argmax()
        return float(leases_s[best]) if gains_s[best] > 0 else 0.0

    def _turn_before(self, job: Job, named: _Turn | None) -> tuple[_Turn | None, int]:
        """The turn that a job continues, and how many blocks they share."""
        keys = job.prefix.keys
        for blocks in range(len(keys), 0, -1):
            if (key := keys[blocks - 1]) not in self._turns:
                continue
            if named and named.last_key == key:
                return named, blocks
            turn = self._turns[key]
            if turn and turn.continued_blocks < blocks and turn.size < _size(job):
                return turn, blocks
            self._turns[key] = None
            break
        return None, 0


def _size(job: Job) -> tuple[int, int]:
    """Blocks come first, since tokens may have been estimated, and by another replica."""
    return len(job.prefix.keys), job.prompt_tokens


def _kind(job: Job) -> int:
    """Later turns are one kind. First ones differ by size: a question is no agent's start."""
    return _LATER if job.state.history_tokens else job.prompt_tokens.bit_length()
