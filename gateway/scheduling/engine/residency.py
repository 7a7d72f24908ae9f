"""Whether a job may take room in an engine's cache, or must wait for a session's place.

A session is resident from its turn's start until the lease on its idle context ends. Once sessions
outgrow the cache, each would evict the next and every turn would miss, so newcomers wait instead.
"""

import math

from gateway.scheduling.engine.cache import PrefixCache
from gateway.scheduling.engine.memory import Memory
from gateway.scheduling.engine.steptime import StepTime
from gateway.scheduling.job import Job

# Idle memory costs an engine at most a quarter of its share of the time. So a token is worth
# keeping for as long as it would take to compute the whole cache four times.
IDLE_MEMORY_DISCOUNT = 4
_HEADROOM = 0.1  # Of the cache, for resident sessions to grow into.


def is_resident(job: Job, cached_tokens: int, shared_tokens: int) -> bool:
    """Whether a turn still has most of the context that is its session's own."""
    return 0 < job.state.history_tokens - shared_tokens < 2 * (cached_tokens - shared_tokens)


class Residency:
    def __init__(self, cache: PrefixCache, step_time: StepTime) -> None:
        self._cache = cache
        self._step_time = step_time
        self._miss_share = self._counted_s = 0.0  # Of recent time, had every turn missed.
        self._first_turn_s = math.inf

    def worth_keeping_s(self, job: Job, memory: Memory) -> float:
        """For how long its context may lie idle, if that saves computing it again."""
        tokens = max(1, job.prompt_tokens)
        return (
            IDLE_MEMORY_DISCOUNT
            * memory.cache_tokens
            * self._step_time.prefill_s(0, tokens, tokens)
            / tokens
        )

    def note_turn(self, job: Job, memory: Memory, now_s: float) -> None:
        if history := job.state.history_tokens:
            self._first_turn_s = min(self._first_turn_s, now_s)
            self._miss_share, self._counted_s = self._recent_miss_share(memory, now_s), now_s
            miss_s = self._step_time.prefill_s(job.state.shared_tokens, history, history)
            self._miss_share += max(0.0, miss_s) / self._memory_s(memory)

    def would_evict_a_session(
        self, job: Job, memory: Memory, idle_room: float, now_s: float
    ) -> bool:
        """A resident's turn always passes, as does a tenant that has less than an even share."""
        watched = -math.expm1(min(0.0, self._first_turn_s - now_s) / self._memory_s(memory))
        if self._recent_miss_share(memory, now_s) <= watched / IDLE_MEMORY_DISCOUNT:
            return False  # Idle memory would cost more than the misses.
        cached, shared = self._cache.match(job)
        if is_resident(job, cached, shared):
            return False
        tokens = job.prompt_tokens - cached + _HEADROOM * memory.cache_tokens
        if not self._cache.evicts_a_session(tokens, idle_room, now_s):
            return False
        by_tenant = self._cache.tokens_by_tenant(now_s)
        by_tenant[job.tenant] += job.prompt_tokens
        return by_tenant[job.tenant] * len(by_tenant) >= by_tenant.total()

    def _recent_miss_share(self, memory: Memory, now_s: float) -> float:
        return self._miss_share * math.exp((self._counted_s - now_s) / self._memory_s(memory))

    def _memory_s(self, memory: Memory) -> float:
        terms = self._step_time.terms
        return terms.base_s + IDLE_MEMORY_DISCOUNT * memory.cache_tokens * terms.prefill_s
