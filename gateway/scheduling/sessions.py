"""Recognises the turns of a session, and judges how long its history is worth keeping cached.

When the histories of all sessions outgrow a prefix cache, each evicts the next and every turn
misses. So after each turn a history gets a lease, and new sessions wait rather than evict it
(admission.py). Only hashes and sizes are kept here, and no text.
"""

import math
from collections import OrderedDict
from dataclasses import dataclass

import numpy as np

from gateway.scheduling.job import Job

# Idle KV memory costs an engine at most this share of what the same memory costs while in use.
# So a history is worth keeping for as long as prefilling the whole cache four times would take.
IDLE_MEMORY_COST = 1 / 4
# We remember at most this many block keys and session ids, and forget the least recently used.
_MAX_KEYS = 65_536
# Pauses between turns, and the chance of another turn, are learned from about this many turns.
_RECENT_TURNS = 256
# A job below this share of a typical history never waits for room in the prefix cache.
_SMALL_JOB_SHARE = 1 / 8
# The statistics group of every turn but a session's first. First turns are grouped by size.
_LATER_TURNS = -1


@dataclass(slots=True)
class _Turn:
    """A completed job, which a later prompt may continue."""

    engine: str
    ended_s: float
    size: tuple[int, int]
    last_key: int | None
    group: int
    continued_blocks: int = 0  # The most of its blocks that any later prompt has repeated.


class SessionTracker:
    """Matches prompts with earlier turns, and learns how often and how soon sessions return.

    A prompt continues a turn if it has that turn's last block, or the block before, since the last
    one may have grown. A client's session id settles a doubt, but never overrules the prompt.
    """

    def __init__(self) -> None:
        self.typical_tokens = 0.0  # The mean history, weighted by size. 0 until a session is seen.
        # By block key or session id. None marks a block of many sessions, as in a system prompt.
        self._turns: OrderedDict[int, _Turn | None] = OrderedDict()
        self._pauses_s = np.zeros(_RECENT_TURNS)  # A ring buffer.
        self._pauses = 0
        # Decaying counts by group. Later turns start at one of one: each proves that one returned.
        self._ended, self._returned = {_LATER_TURNS: 1.0}, {_LATER_TURNS: 1.0}

    def recognise(self, job: Job, now_s: float) -> tuple[int, str | None]:
        """Return the tokens that the job repeats of its session's last turn, and that engine."""
        named = None if job.session is None else self._turns.get(job.session)
        turn, blocks = self._previous_turn(job, named)
        if not turn:
            return 0, named.engine if named else None
        history_tokens = min(job.prefix.ends[blocks - 1], job.prompt_tokens)
        if not turn.continued_blocks:
            self._returned[turn.group] += 1
            self._pauses_s[self._pauses % _RECENT_TURNS] = max(0.0, now_s - turn.ended_s)
            self._pauses += 1
            weight = history_tokens / (self.typical_tokens or 1) / min(self._pauses, _RECENT_TURNS)
            self.typical_tokens += min(1, weight) * (history_tokens - self.typical_tokens)
        turn.continued_blocks = blocks
        return history_tokens, turn.engine

    def note_completed(self, job: Job, engine: str, now_s: float) -> None:
        group, decay = _group(job), 1 - 1 / _RECENT_TURNS
        self._ended[group] = self._ended.get(group, 0) * decay + 1
        self._returned[group] = self._returned.get(group, 0) * decay
        keys = job.prefix.keys
        turn = _Turn(engine, now_s, _size(job), keys[-1] if keys else None, group)
        for key in (*keys[-2:], job.session):
            if key is not None:
                is_shared = key in self._turns and self._turns[key] is None
                self._turns[key] = None if is_shared else turn
                self._turns.move_to_end(key)
        while len(self._turns) > _MAX_KEYS:
            self._turns.popitem(last=False)

    def chance_of_return(self, job: Job) -> float:
        """The probability that another turn will follow this job."""
        group = _group(job)
        return min(1.0, self._returned.get(group, 0) / self._ended.get(group, 1))

    def expected_turns(self, job: Job) -> float:
        """How many more turns the job's session should have, this one included."""
        ended, returned = self._ended.get(_group(job), 0), self._returned.get(_group(job), 0)
        return (1 + ended) / (1 + max(0, ended - returned))

    def is_session_sized(self, job: Job) -> bool:
        """Whether the job, with its later turns, would take a real part of a session's cache room."""
        # For a first turn, the cache hit is a common system prompt, which takes no new room.
        common_tokens = 0 if job.state.history_tokens else job.state.cached_tokens
        tokens = (job.prompt_tokens - common_tokens) * job.state.expected_turns
        return 0 < _SMALL_JOB_SHARE * self.typical_tokens <= min(job.prompt_tokens, tokens)

    def lease_s(self, job: Job, worth_s: float) -> float:
        """The lease with the best expected gain, if a hit is worth `worth_s` of idle caching."""
        if not (chance := self.chance_of_return(job)) or not self._pauses:
            return 0.0
        # Try each recent pause as the lease. A return within it gains a hit, and ends it early.
        leases_s = np.sort(self._pauses_s[: self._pauses])
        returns = np.arange(1, len(leases_s) + 1)
        saved_s = returns * (worth_s + leases_s) - leases_s.cumsum()
        gains_s = saved_s * (chance / len(leases_s)) - leases_s
        best = gains_s.argmax()
        return float(leases_s[best]) if gains_s[best] > 0 else 0.0

    def _previous_turn(self, job: Job, named: _Turn | None) -> tuple[_Turn | None, int]:
        """The turn that the job continues, and how many blocks they have in common."""
        keys = job.prefix.keys
        for blocks in range(len(keys), 0, -1):
            if (key := keys[blocks - 1]) not in self._turns:
                continue
            if named and named.last_key == key:
                return named, blocks
            turn = self._turns[key]
            if turn and turn.continued_blocks < blocks and turn.size < _size(job):
                return turn, blocks
            # A next turn is longer and comes only once, so this block must be a common prefix.
            self._turns[key] = None
            break
        return None, 0


class CacheValue:
    """Tells whether an engine's cached histories save more time than their idle memory costs.

    It follows the share of the engine's time that prefills would take if every turn missed.
    """

    def __init__(self) -> None:
        self._miss_share = self._updated_s = 0.0
        self._first_turn_s = math.inf

    def note_turn(self, miss_s: float, refill_s: float, now_s: float) -> None:
        """Count a turn whose history takes `miss_s` to prefill. A whole cache takes `refill_s`."""
        window_s = refill_s / IDLE_MEMORY_COST
        self._miss_share *= math.exp((self._updated_s - now_s) / window_s)
        self._miss_share += max(0.0, miss_s) / window_s
        self._first_turn_s, self._updated_s = min(self._first_turn_s, now_s), now_s

    def is_worth_protecting(self, refill_s: float, now_s: float) -> bool:
        if now_s < self._first_turn_s:
            return False
        window_s = refill_s / IDLE_MEMORY_COST
        miss_share = self._miss_share * math.exp((self._updated_s - now_s) / window_s)
        # The EWMA starts at 0, so it is compared only with the part of its window seen so far.
        seen_share = 1 - math.exp((self._first_turn_s - now_s) / window_s)
        return miss_share > IDLE_MEMORY_COST * seen_share


def is_resident(job: Job, cached_tokens: int, shared_tokens: int) -> bool:
    """Whether the job is a turn that still has over half of its session's own history cached."""
    return 0 < job.state.history_tokens - shared_tokens < 2 * (cached_tokens - shared_tokens)


def counted_turns(job: Job) -> float:
    """How many turns' cost a job is ranked by: starting a session also brings on its later turns.

    A turn with its history cached counts once, so that it is not evicted while it waits.
    """
    state = job.state
    return 1 if is_resident(job, state.cached_tokens, state.shared_tokens) else state.expected_turns


def _size(job: Job) -> tuple[int, int]:
    """Prompts are compared by blocks first, since a count of tokens may be only an estimate."""
    return len(job.prefix.keys), job.prompt_tokens


def _group(job: Job) -> int:
    """First turns are grouped by powers of two: a short question returns less than an agent."""
    return _LATER_TURNS if job.state.history_tokens else job.prompt_tokens.bit_length()
