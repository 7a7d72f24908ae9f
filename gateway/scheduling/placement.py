"""Which engines a job may go to, the best first.

An engine's price is the delay that the job would cause and suffer there. Computing what is not
cached stalls all that runs, and each of its steps is longer by what the engine already holds.
"""

import math
from collections.abc import Sequence
from hashlib import blake2b

from gateway.scheduling.engine.ledger import Ledger
from gateway.scheduling.engine.residency import is_resident
from gateway.scheduling.job import Job
from gateway.scheduling.policy import Policy
from gateway.scheduling.sessions import Sessions

_TRIES = 3  # If the best engines have no room, the others are unlikely to.


class Placement:
    def __init__(self, policy: Policy, sessions: Sessions) -> None:
        self._policy = policy
        self._sessions = sessions

    def candidates(self, job: Job, ledgers: Sequence[Ledger], now_s: float) -> list[Ledger]:
        able = _able(job, ledgers)
        if len(able) < 2:
            return able
        name = job.opening if job.session is None else job.session
        returns = self._sessions.chance_of_return(job) > 1 / 2
        if returns and name is not None and any(each.has_unseen_clients for each in able):
            # Replicas that cannot see each other still agree on a hash.
            return [max(able, key=lambda each: blake2b(f"{name} {each.name}".encode()).digest())]
        cached = {each: _cached_tokens(job, each) for each in able}
        prompt_s = {each: _prompt_s(job, each, cached[each]) for each in able}
        able.sort(
            key=lambda each: (prompt_s[each] + _answer_s(job, each), each.name != job.state.home)
        )
        if not job.state.history_tokens:
            return able
        # A turn leaves its context behind only once waiting for it has cost as much as the move.
        best, waited_s = able[0], now_s - job.state.arrival_s
        return [
            each
            for each in able
            if cached[each] >= cached[best] or prompt_s[each] <= prompt_s[best] + waited_s
        ]

    def with_a_place(
        self, job: Job, ledgers: list[Ledger], first_parked: int | None = None
    ) -> list[Ledger]:
        """Those on which the job takes no resident session's place, nor a parked one's turn."""
        sessions, state = self._sessions, job.state
        if not (self._policy.holds_sessions and sessions.usual_tokens) or sessions.is_small(job):
            return ledgers
        is_next = first_parked is None or state.number <= first_parked
        if not is_next and not is_resident(job, state.cached_tokens, state.shared_tokens):
            return []
        return [each for each in ledgers if each.has_a_place(job)]

    def first_with_room(self, job: Job, ledgers: list[Ledger], waiting: float) -> Ledger | None:
        """`waiting` is the backlog for each engine."""
        for ledger in ledgers[:_TRIES]:
            if obstacle := ledger.obstacle(job, waiting if self._policy.holds_costly else math.inf):
                job.state.held_by = obstacle
            else:
                return ledger
        return None


def _able(job: Job, ledgers: Sequence[Ledger]) -> list[Ledger]:
    able = [each for each in ledgers if each.open and job.route not in each.refused_routes]
    if job.pinned_engine:
        return [each for each in able if each.name == job.pinned_engine]
    if len(able) > 1:
        # One that suits no engine goes to the largest, which judges it.
        able = [each for each in able if each.suits(job)] or _largest(able)
        able = [each for each in able if each.name != job.state.failed_on] or able
    return able


def _cached_tokens(job: Job, ledger: Ledger) -> int:
    if ledger.capacity.prefix_caching:
        return ledger.cache.match(job)[0]
    return job.state.history_tokens * (ledger.name == job.state.home)  # Many cache, and do not say.


def _prompt_s(job: Job, ledger: Ledger, cached: int) -> float:
    """A first turn counts only its own delay: a system prompt is computed once for all."""
    history = job.state.history_tokens
    prefill_s = ledger.step_time.prefill_s(cached, history, job.prompt_tokens)
    return prefill_s * (1 + ledger.sequences if history else 1)


def _answer_s(job: Job, ledger: Ledger) -> float:
    step_time = ledger.step_time
    full_step_s = step_time.terms.base_s + step_time.decode_s(0, ledger.memory.cache_tokens)
    return job.forecast.mean * full_step_s * ledger.load


def _largest(ledgers: Sequence[Ledger]) -> list[Ledger]:
    def size(ledger: Ledger) -> tuple[int, int]:
        capacity = ledger.capacity
        return capacity.context_tokens or capacity.kv_tokens, capacity.kv_tokens

    largest = max(map(size, ledgers))
    return [each for each in ledgers if size(each) == largest]
