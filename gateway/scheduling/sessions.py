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

# Keeping an idle history cached saves a prefill, but takes KV space from other jobs. To compare the
# two, we count each second in which idle tokens fill the whole cache as this many seconds of engine
# time lost. A history is worth keeping until that loss exceeds the time to prefill it again.
IDLE_MEMORY_COST = 1 / 4
# We remember at most this many block keys and session ids, and forget the least recently used.
_MAX_KEYS = 65_536
# Pauses between turns, and the chance of another turn, are learned from about this many turns.
_RECENT_TURNS = 256
# A job whose prompt is under this share of a typical session's length never has to wait in order to
# spare other sessions' cached histories.
_SMALL_JOB_SHARE = 1 / 8
# The chance of a follow-up turn is estimated for each group of jobs. This is the key of the group
# of all turns after a session's first. First turns are keyed by their prompt length.
_LATER_TURNS = -1


@dataclass(slots=True)
class _Turn:
    """A completed job, which a later prompt may continue."""

    engine: str
    ended_s: float
    size: tuple[int, int]
    last_key: int | None
    group: int
    # The longest prefix of this turn's prompt, in blocks, that a later prompt has repeated.
    continued_blocks: int = 0


class SessionTracker:
    """Matches prompts with earlier turns, and learns how often and how soon sessions return.

    A prompt continues a turn if it contains the hash of that turn's last block. The block before
    will also do, since the new turn may have appended text to the last one. A session id from the
    client chooses between sessions with equal prompts, but the prompt must still match.
    """

    def __init__(self) -> None:
        # The length of a typical session's history, in a mean that weights long ones more. It is 0
        # until the first session has been recognised.
        self.typical_tokens = 0.0
        # Maps a prompt block's hash, or a session id, to the last completed turn that had it. None
        # means that several sessions share the block, as with a system prompt.
        self._turns: OrderedDict[int, _Turn | None] = OrderedDict()
        # A ring buffer of recent gaps, in seconds, between the end of a turn and its follow-up.
        self._pauses_s = np.zeros(_RECENT_TURNS)
        self._pauses = 0
        # Exponentially decaying counts of the turns that ended, and of those that got a follow-up,
        # keyed by `_group`. For turns after a session's first both start at 1, a prior of 100%.
        self._ended, self._returned = {_LATER_TURNS: 1.0}, {_LATER_TURNS: 1.0}

    def recognise(self, job: Job, now_s: float) -> tuple[int, str | None]:
        """Find the previous turn of the job's session.

        Return how many prompt tokens repeat that turn, and the name of the engine that served it.
        """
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
        """Whether the job's session will need enough KV to evict another session's history."""
        # A first turn's cached tokens are a shared system prompt, so they do not count towards the
        # cache space that its session needs.
        common_tokens = 0 if job.state.history_tokens else job.state.cached_tokens
        tokens = (job.prompt_tokens - common_tokens) * job.state.expected_turns
        return 0 < _SMALL_JOB_SHARE * self.typical_tokens <= min(job.prompt_tokens, tokens)

    def lease_s(self, job: Job, worth_s: float) -> float:
        """For how many seconds to protect a completed job's history from eviction.

        `worth_s` is the idle time whose memory cost equals the gain from one cache hit. Return the
        duration with the best expected net gain, given how soon sessions usually send their next
        turn.
        """
        if not (chance := self.chance_of_return(job)) or not self._pauses:
            return 0.0
        # Try each recent gap between two turns as the time to keep the history cached. A next turn
        # that arrives sooner gets a cache hit, and ends the idle time early.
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
            # The matched turn already has a follow-up, or this prompt is no longer than that
            # turn's. So the block is a prefix that several sessions share, and not one session's
            # history.
            self._turns[key] = None
            break
        return None, 0


class CacheValue:
    """Decides whether it pays to protect sessions' histories in one engine's prefix cache.

    It keeps an EWMA of the share of the engine's time that prefills would take if every follow-up
    turn missed the cache. If that share is small, misses cost less than making new sessions wait.
    """

    def __init__(self) -> None:
        self._miss_share = self._updated_s = 0.0
        self._first_turn_s = math.inf

    def note_turn(self, miss_s: float, refill_s: float, now_s: float) -> None:
        """Add a turn to the estimate of how much time prefix cache misses would cost.

        `miss_s` is the time to prefill the turn's history, and `refill_s` that for the whole KV
        cache.
        """
        window_s = refill_s / IDLE_MEMORY_COST
        self._miss_share *= math.exp((self._updated_s - now_s) / window_s)
        self._miss_share += max(0.0, miss_s) / window_s
        self._first_turn_s, self._updated_s = min(self._first_turn_s, now_s), now_s

    def is_worth_protecting(self, refill_s: float, now_s: float) -> bool:
        if now_s < self._first_turn_s:
            return False
        window_s = refill_s / IDLE_MEMORY_COST
        miss_share = self._miss_share * math.exp((self._updated_s - now_s) / window_s)
        # The EWMA starts at 0, so it is too low until a whole averaging period has passed. Scale
        # the threshold that it is compared with down by the same bias.
        seen_share = 1 - math.exp((self._first_turn_s - now_s) / window_s)
        return miss_share > IDLE_MEMORY_COST * seen_share


def is_resident(job: Job, cached_tokens: int, shared_tokens: int) -> bool:
    """Whether the job is a turn that still has over half of its session's own history cached."""
    own_history = job.state.history_tokens - shared_tokens
    return own_history > 0 and cached_tokens - shared_tokens > own_history / 2


def counted_turns(job: Job) -> float:
    """The multiplier on a job's cost in its sort key: the turns that its session has left.

    Serving one turn sooner makes the later turns arrive sooner too, so a session is ranked by all
    its remaining work. But the multiplier is 1 if the session's history is cached, so that the turn
    runs before that history is evicted.
    """
    state = job.state
    return 1 if is_resident(job, state.cached_tokens, state.shared_tokens) else state.expected_turns


def _size(job: Job) -> tuple[int, int]:
    """A key to compare prompt lengths by: blocks, which are exact, then estimated tokens."""
    return len(job.prefix.keys), job.prompt_tokens


def _group(job: Job) -> int:
    """The group of jobs whose chance of a follow-up turn this job shares.

    First turns are grouped by log2 of their prompt length, since a short question is followed up
    less often than an agent's long prompt. All later turns form one group.
    """
    return _LATER_TURNS if job.state.history_tokens else job.prompt_tokens.bit_length()
