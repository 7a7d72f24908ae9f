"""Ranks the engines that a job may go to, by the delay that it would cause and suffer on each.

A prefill stalls every running sequence, so a prefix cache hit counts for much. Each output token
takes longer on a fuller engine. In a large fleet only a shortlist is priced, to bound the CPU cost.
"""

from collections import OrderedDict
from collections.abc import Sequence
from hashlib import blake2b

from gateway.scheduling.engine.state import EngineState
from gateway.scheduling.job import Job
from gateway.scheduling.sessions import SessionTracker

# To place a job we compare this many engines, taken round-robin, and any that may cache its prefix.
SHORTLIST_ENGINES = 8
# We remember the engine of at most this many prefix blocks, and forget the least recently used.
_MAX_LANDMARKS = 65_536


class Placement:
    """Ranks a pool's engines for each job. Whether an engine has room is tested in admission.py."""

    def __init__(self, sessions: SessionTracker) -> None:
        self._sessions = sessions
        self._engine_by_landmark: OrderedDict[int, str] = OrderedDict()
        self._rotation = 0
        self.set_engines(())

    def set_engines(self, engines: Sequence[EngineState]) -> None:
        self.engines = self.in_rotation = engines
        self.by_name = {engine.name: engine for engine in engines}
        self.rotate()

    def rotate(self, *freed: EngineState) -> None:
        """In a large fleet, choose which few engines the next jobs will be compared on.

        They are the next ones in round-robin order, plus the `freed` ones, on which a job just
        ended.
        """
        if (size := len(self.engines)) > SHORTLIST_ENGINES:
            self._rotation += SHORTLIST_ENGINES
            positions = range(self._rotation, self._rotation + SHORTLIST_ENGINES)
            self.in_rotation = [*freed, *(self.engines[position % size] for position in positions)]

    def note_start(self, job: Job, engine: EngineState) -> None:
        if len(self.engines) > SHORTLIST_ENGINES:
            self.rotate()
            for key in _landmarks(job):
                self._engine_by_landmark[key] = engine.name
                self._engine_by_landmark.move_to_end(key)
            while len(self._engine_by_landmark) > _MAX_LANDMARKS:
                self._engine_by_landmark.popitem(last=False)

    def shortlist(self, job: Job) -> Sequence[EngineState]:
        if len(self.engines) <= SHORTLIST_ENGINES:
            return self.engines
        with_prefix = map(self._engine_by_landmark.get, _landmarks(job))
        names = job.pinned_engine, job.state.home, *with_prefix
        named = (self.by_name[name] for name in names if name in self.by_name)
        return list(dict.fromkeys([*named, *self.in_rotation]))

    def rank(self, job: Job, now_s: float) -> list[EngineState]:
        """The engines that the job may use now, the best first."""
        engines, state = _eligible(job, self.shortlist(job)), job.state
        if len(self.engines) > SHORTLIST_ENGINES and not (engines and _can_hold(engines[0], job)):
            engines = _eligible(job, self.engines)
        if len(engines) <= 1:
            return engines
        if not state.history_tokens and any(engine.needs_probe for engine in engines):
            return sorted(engines, key=lambda engine: not engine.needs_probe)
        if engines[0].share < 1 and (session := self._new_session(job)) is not None:
            # While Redis is down, gateway replicas cannot tell each other where a session went.
            # With rendezvous hashing they all send it to the same engine.
            engines = _eligible(job, self.engines)
            return [max(engines, key=lambda e: blake2b(f"{session} {e.name}".encode()).digest())]
        if not (state.cached_tokens or state.home):  # The usual case: no engine has its prefix.
            prompt, output = job.prompt_tokens, job.forecast.mean
            engines.sort(key=lambda e: e.step_model.compute_s(0, prompt) + output * e.token_delay_s)
            return engines
        return _rank_with_prefix(job, engines, now_s - state.arrival_s)

    def _new_session(self, job: Job) -> int | None:
        """A hash that identifies the job's session, if that is new and likely to send another turn.

        Otherwise return None.
        """
        if job.state.home or self._sessions.chance_of_return(job) <= 1 / 2:
            return None
        return job.opening if job.session is None else job.session


def _rank_with_prefix(job: Job, engines: list[EngineState], waited_s: float) -> list[EngineState]:
    """Rank engines for a job whose prompt is partly cached on some of them."""
    state, cached, sharers = job.state, {}, 1
    for engine in engines:
        cached[engine], _, holders = engine.cache.match(job)
        sharers += holders
        if not engine.capacity.prefix_caching and engine.name == state.home:
            # Assume that the engine of the last turn still has the history. Many engines cache
            # prefixes without saying so.
            cached[engine] = state.history_tokens
    delay_s = {engine: _prefill_delay_s(job, engine, cached[engine], sharers) for engine in engines}
    output = job.forecast.mean
    engines.sort(key=lambda e: (delay_s[e] + output * e.token_delay_s, e.name != state.home))
    if not (state.history_tokens or job.background):
        return engines
    # Leave out the engines that cache less of the prompt than the best one, until the job has
    # waited as long as the extra prefill there would cost.
    best_hit, max_delay_s = cached[engines[0]], delay_s[engines[0]] + waited_s
    return [e for e in engines if cached[e] >= best_hit or delay_s[e] <= max_delay_s]


def _prefill_delay_s(job: Job, engine: EngineState, cached_tokens: int, sharers: int) -> float:
    """The delay that the job's prefill would cause. `sharers` running jobs have the same prefix."""
    prefill_s = engine.prefill_s(job, cached_tokens)
    if job.state.history_tokens:
        return prefill_s * (1 + engine.sequences)
    # A shared prefix is prefilled only once on an engine, so divide its prefill time among the jobs
    # that use it.
    prefix_s = max(0.0, engine.step_model.compute_s(cached_tokens, job.state.shared_tokens))
    return prefill_s - prefix_s + prefix_s / sharers


def _landmarks(job: Job) -> list[int]:
    """The keys of the prompt's 1st, 2nd, 4th, 8th block and so on: enough to find a long match."""
    keys = job.prefix.keys
    return [keys[2**power - 1] for power in range(len(keys).bit_length())]


def _eligible(job: Job, engines: Sequence[EngineState]) -> list[EngineState]:
    """The engines that are open and serve the job's route, preferring those large enough for it."""
    engines = [e for e in engines if e.open and job.route not in e.refused_routes]
    if job.pinned_engine:
        return [engine for engine in engines if engine.name == job.pinned_engine]
    if len(engines) <= 1:
        return engines
    if not (large_enough := [engine for engine in engines if _can_hold(engine, job)]):
        # No engine seems large enough for the job, but our estimates of capacity may be wrong. Send
        # it to the largest engine, which can reject it.
        largest = max(map(_size, engines))
        large_enough = [engine for engine in engines if _size(engine) == largest]
    return [e for e in large_enough if e.name != job.state.failed_on] or large_enough


def _can_hold(engine: EngineState, job: Job) -> bool:
    """Whether the job fits the engine's context length, and its KV cache if nothing else runs."""
    capacity = engine.capacity
    longest = job.prompt_tokens * job.choices / job.sequences + (job.stated_max_output or 0)
    tokens = job.prompt_tokens + job.sequences * job.forecast.median
    fits_cache = tokens <= capacity.kv_tokens or tokens <= engine.calibration.cache_tokens
    return fits_cache and (not capacity.context_tokens or longest <= capacity.context_tokens)


def _size(engine: EngineState) -> tuple[int, int]:
    capacity = engine.capacity
    return capacity.context_tokens or capacity.kv_tokens, capacity.kv_tokens
