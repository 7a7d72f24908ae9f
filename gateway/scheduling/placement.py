"""Which of a model's engines a job may go to, the best first.

An engine's price is the delay that the job would cause and suffer there. Computing what is not
cached stalls all that runs, and each of its steps is longer by what the engine already holds.

In a large fleet only a few are priced: some in turn, and those with a reason to be the best.
"""

from collections import OrderedDict
from collections.abc import Sequence
from hashlib import blake2b

from gateway.scheduling.engine.ledger import Ledger
from gateway.scheduling.job import Job
from gateway.scheduling.sessions import MAX_KEYS, Sessions

FEW = 8


class Placement:
    def __init__(self, sessions: Sessions) -> None:
        self._sessions = sessions
        self._last_with: OrderedDict[int, str] = OrderedDict()  # Engines by a block's key.
        self._turn = 0
        self.set_ledgers(())

    def set_ledgers(self, ledgers: Sequence[Ledger]) -> None:
        self.ledgers = self.in_turn = ledgers
        self.by_name = {each.name: each for each in ledgers}
        self.move_on()

    def move_on(self, *freed: Ledger) -> None:
        if (size := len(self.ledgers)) > FEW:
            self._turn += FEW
            self.in_turn = [*freed, *(self.ledgers[(self._turn + n) % size] for n in range(FEW))]

    def note_start(self, job: Job, ledger: Ledger) -> None:
        if len(self.ledgers) > FEW:
            self.move_on()
            for key in _landmarks(job):
                self._last_with[key] = ledger.name
                self._last_with.move_to_end(key)
            while len(self._last_with) > MAX_KEYS:
                self._last_with.popitem(last=False)

    def shortlist(self, job: Job) -> Sequence[Ledger]:
        if len(self.ledgers) <= FEW:
            return self.ledgers
        names = (job.pinned_engine, job.state.home, *map(self._last_with.get, _landmarks(job)))
        named = (self.by_name[name] for name in names if name in self.by_name)
        return list(dict.fromkeys([*named, *self.in_turn]))

    def candidates(self, job: Job, now_s: float) -> list[Ledger]:
        able, state = _able(job, self.shortlist(job)), job.state
        if len(self.ledgers) > FEW and not (able and able[0].suits(job)):
            able = _able(job, self.ledgers)
        if len(able) <= 1:
            return able
        if not state.history_tokens and any(each.is_in_doubt for each in able):
            return sorted(able, key=lambda each: not each.is_in_doubt)
        name = job.opening if job.session is None else job.session
        returns = name is not None and self._sessions.chance_of_return(job) > 1 / 2
        if returns and not state.home and able[0].share < 1:
            # While Redis is down, replicas cannot see each other but still agree on a hash.
            able = _able(job, self.ledgers)
            return [max(able, key=lambda each: blake2b(f"{name} {each.name}".encode()).digest())]
        if not (state.cached_tokens or state.home):  # As for most jobs, no engine has any of it.
            prompt, output = job.prompt_tokens, job.forecast.mean
            able.sort(key=lambda e: e.step_time.compute_s(0, prompt) + output * e.token_delay_s)
            return able
        cached = {each: _cached_tokens(job, each) for each in able}
        # A start that many jobs share is computed once on an engine, for all that follow.
        sharers = 1 + sum(each.cache.sharers(job) for each in able if cached[each])
        prompt_s = {each: _prompt_s(job, each, cached[each], sharers) for each in able}
        able.sort(
            key=lambda each: (
                prompt_s[each] + job.forecast.mean * each.token_delay_s,
                each.name != job.state.home,
            )
        )
        if not (state.history_tokens or job.background):
            return able
        # It leaves its cached prefix behind only once waiting for it has cost as much as the move.
        best, waited_s = able[0], now_s - job.state.arrival_s
        return [
            each
            for each in able
            if cached[each] >= cached[best] or prompt_s[each] <= prompt_s[best] + waited_s
        ]


def _landmarks(job: Job) -> list[int]:
    """The keys of its first, second, fourth, eighth block and so on."""
    keys = job.prefix.keys
    return [keys[(1 << power) - 1] for power in range(len(keys).bit_length())]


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


def _prompt_s(job: Job, ledger: Ledger, cached: int, sharers: int) -> float:
    state, step_time = job.state, ledger.step_time
    prefill_s = step_time.prefill_s(cached, state.history_tokens, job.prompt_tokens)
    if state.history_tokens:
        return prefill_s * (1 + ledger.sequences)
    shared_s = step_time.compute_s(cached, max(cached, state.shared_tokens))
    return prefill_s - shared_s + shared_s / sharers


def _largest(ledgers: Sequence[Ledger]) -> list[Ledger]:
    def size(ledger: Ledger) -> tuple[int, int]:
        capacity = ledger.capacity
        return capacity.context_tokens or capacity.kv_tokens, capacity.kv_tokens

    largest = max(map(size, ledgers))
    return [each for each in ledgers if size(each) == largest]
