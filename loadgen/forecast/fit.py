"""Fits an engine to a log: the step time and limits with which the simulator best repeats it.

A saturated engine does not reveal its terms one by one, so they lean towards a known machine's.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gateway.errors import UserError
from gateway.scheduling.engine.calibration import Capacity
from loadgen.engine.model import EngineSpec
from loadgen.engine.timing import StepTime
from loadgen.request import Observed, Request
from loadgen.simulator.bare import STICKY
from loadgen.simulator.run import simulate
from loadgen.workload.context import fit_to_context
from loadgen.workload.prefixes import coarser, with_prefix_ids

Values = NDArray[np.float64]

POOR_FIT = 0.15  # Of `Fitted.median_miss`.

_LEAST_REQUESTS = 20
_MOST_REQUESTS, _MOST_OUTPUT_TOKENS = 1000, 120_000  # Each trial replays them all.
_OVERHEAD_S = 0.05  # Shorter times say more about the network than about the engine.
_USUAL_MISS = 0.1  # Larger misses, of logarithms, count only in proportion.
_PRIOR_WEIGHT = 0.02
_ROUNDS, _NUDGE = 6, 0.1
_DAMPINGS = (1e-4, 1e-2, 0.3)
_RESCALINGS = 300
_CLEARLY_BETTER = 0.7
_CLOSE_MISS = 0.03
_KEYS_A_PROMPT = 200  # Each trial looks every one up.
_CACHED_BLOCK_TOKENS = 64
_UNSTATED_SEQUENCES = Capacity(0).max_sequences


@dataclass(frozen=True)
class Fitted:
    spec: EngineSpec
    requests: int
    median_miss: float  # Of a request's latency, as a share of it.
    shows_cache: bool  # Whether the log states its size, or it was seen to be full.
    named_engines: int


def fit_engine(
    log: Sequence[Request],
    prior: EngineSpec,
    engines: int = 1,
    *,
    find_cache: bool = True,
    find_sequences: bool = True,
    hidden_engines: int = 1,
) -> Fitted:
    """`engines` served the log, unless it names addresses, each of which has `hidden_engines`.

    Rows without times count as load.
    """
    names = Counter(each.observed.engine for each in log if each.observed and each.observed.engine)
    if names:
        ((busiest, _),), engines = names.most_common(1), hidden_engines
        log = [each for each in log if each.observed and each.observed.engine == busiest]
    seen = [each.observed for each in log if each.observed]
    known = [each for each in seen if not each.opaque]
    stated = _usual(each.kv_tokens for each in known) if find_cache else None
    sent = sorted(map(as_sent, log), key=_arrival_s)
    replay = _Replay(busiest_stretch(sent, _MOST_REQUESTS, _MOST_OUTPUT_TOKENS), engines)
    sequences, tokens = replay.peaks()
    # A gateway keeps to the engine's slots, so the engine's own times never show them.
    slots = _usual(each.max_sequences for each in known)
    if not slots and any(each.waited_for == "slots" for each in known):
        slots = sequences
    if find_sequences and slots and slots != _UNSTATED_SEQUENCES:
        prior, find_sequences = replace(prior, max_sequences=slots), False
    if {each.prefix_caching for each in known} == {False} and not any(
        each.cached_tokens for each in seen
    ):
        prior = replace(prior, prefix_caching=False)
    if stated:
        prior, find_cache = replace(prior, kv_tokens=max(stated, prior.block_tokens)), False
    elif find_cache:
        prior = replace(prior, kv_tokens=max(prior.kv_tokens, tokens))
    loss, spec = replay.improve(prior)
    explained = replace(prior, step_time=replay.explained(prior.step_time))
    if explained != prior and (other := replay.improve(explained))[0] < loss:
        prior, (loss, spec) = explained, other
    # The log shows a limit only if the engine, held to its highest peak, fits clearly better.
    trials = [(_CLEARLY_BETTER * loss, spec, False)]
    may_queue = np.abs(replay.misses(spec)).mean() > _CLOSE_MISS
    if find_sequences and may_queue:
        trials.append((*replay.improve(replace(prior, max_sequences=sequences)), False))
    if find_cache and may_queue:
        trials.append((*replay.improve(replace(prior, kv_tokens=tokens), vary_cache=True), True))
    _, spec, shows_cache = min(trials, key=lambda each: each[0])
    misses = np.abs(np.expm1(replay.misses(spec)[0]))
    return Fitted(
        spec, len(misses), float(np.median(misses)), shows_cache or bool(stated), len(names)
    )


def _usual(counts: Iterable[int | None]) -> int | None:
    return next((count for count, _ in Counter(counts).most_common() if count), None)


class _Replay:
    def __init__(self, requests: Sequence[Request], engines: int) -> None:
        key_tokens = sum(each.prompt_tokens for each in requests) // len(requests) // _KEYS_A_PROMPT
        self._requests = [coarser(each, key_tokens) for each in with_prefix_ids(requests)]
        self._engines = engines
        self._timed = [place for place, each in enumerate(requests) if took_s(each)]
        seen = [requests[place].observed or Observed() for place in self._timed]
        self._seen_s = np.array([(each.first_token_s, each.end_s) for each in seen], float).T

    def peaks(self) -> tuple[int, int]:
        """The most sequences, and about the most tokens, that one engine was seen to run."""
        timed = [self._requests[place] for place in self._timed]
        arrival_s, prompt, output = np.array(
            [(each.arrival_s, each.prompt_tokens, each.output_tokens) for each in timed]
        ).T
        first_s, end_s = np.nan_to_num(self._seen_s) + arrival_s
        sequences = tokens = 0.0
        for at_s in first_s:
            running = (first_s <= at_s) & (at_s < end_s)
            done = (at_s - first_s[running]) / (end_s - first_s)[running]
            sequences = max(sequences, running.sum())
            tokens = max(tokens, (prompt[running] + done * output[running]).sum())
        longest = int((prompt + output).max())
        return max(1, round(sequences / self._engines)), max(longest, int(tokens / self._engines))

    def explained(self, prior: StepTime) -> StepTime:
        """The terms that best explain each stream's time by the work that the log has beside it.

        That is rough, but unlike `improve` it cannot stick near a prior of the wrong shape.
        """
        first_s, end_s = self._seen_s
        streamed = end_s > first_s
        rows = [self._requests[place] for place in np.compress(streamed, self._timed)]
        if self._engines > 1 or len(rows) < _LEAST_REQUESTS:
            return prior
        arrival_s, prompt, output, cached = np.array(
            [
                (
                    e.arrival_s,
                    e.prompt_tokens,
                    e.output_tokens,
                    (e.observed or Observed()).cached_tokens or 0,
                )
                for e in rows
            ]
        ).T
        first_s, end_s = first_s[streamed] + arrival_s, end_s[streamed] + arrival_s
        begins = (first_s[:, None] < first_s) & (first_s <= end_s[:, None])
        beside_s = np.minimum.outer(end_s, end_s) - np.maximum.outer(first_s, first_s)
        decoded = beside_s.clip(0) * output / (end_s - first_s)
        work = np.transpose(
            [
                output - 1,
                begins @ (prompt - cached).clip(0),
                decoded.sum(axis=1),
                decoded @ (prompt + output / 2),
                begins @ (prompt**2 - cached**2).clip(0) / 2,
            ]
        )
        terms = np.array(astuple(prior))
        for _ in range(_RESCALINGS):  # Richardson and Lucy's rule, which keeps every term positive.
            ratios = 1000 * (end_s - first_s) / np.maximum(work @ terms, 1e-9)
            terms *= (ratios @ work + 1) / (work.sum(axis=0) + 1)
        return StepTime(*terms.tolist())

    def misses(self, spec: EngineSpec) -> Values:
        """Logarithms of simulated over logged: of latency, first token, and the time between."""
        requests = [fit_to_context(each, spec.usable_tokens) for each in self._requests]
        records = simulate(requests, spec, STICKY, self._engines).records
        timed = [records[place] for place in self._timed]
        ours_s = np.array([(each.first_token_s, each.finished_s) for each in timed], float).T
        ours_s -= [each.arrival_s for each in timed]
        ours, seen = (
            np.log(np.maximum(0, [end, first, end - first]) + _OVERHEAD_S)
            for first, end in (ours_s, self._seen_s)
        )
        return np.asarray(np.nan_to_num(ours - seen))

    def improve(self, prior: EngineSpec, vary_cache: bool = False) -> tuple[float, EngineSpec]:
        """Levenberg-Marquardt on the logarithms of factors: one for each term, then the cache's."""
        terms = np.array(astuple(prior.step_time))

        def spec_at(point: Values) -> EngineSpec:
            factors = np.exp(point)
            kv_tokens = round(prior.kv_tokens * (factors[-1] if vary_cache else 1))
            step_time = StepTime(*(terms * factors[: len(terms)]).tolist())
            return replace(prior, step_time=step_time, kv_tokens=max(prior.block_tokens, kv_tokens))

        def residuals(point: Values) -> Values:
            misses = self.misses(spec_at(point)).ravel()
            softened = misses / np.sqrt((1 + np.abs(misses) / _USUAL_MISS) * len(misses))
            shape = point[: len(terms)] - point[: len(terms)].mean()
            return np.concatenate([softened, _PRIOR_WEIGHT * shape])

        point = np.zeros(len(terms) + vary_cache)
        for _ in range(_ROUNDS):  # First the speed alone. A queue doubles its effect, or more.
            miss = np.median(self.misses(spec_at(point))[0])
            point[: len(terms)] -= miss / 2
            if abs(miss) < _CLOSE_MISS:
                break
        best, nudge, stalled = residuals(point), _NUDGE, False
        axes = np.eye(len(point))
        for _ in range(_ROUNDS):
            slopes = np.array([(residuals(point + nudge * axis) - best) / nudge for axis in axes])
            curvature = slopes @ slopes.T
            moves = (
                np.linalg.solve(
                    curvature + damping * (curvature.trace() + 1e-9) * axes, -slopes @ best
                )
                for damping in _DAMPINGS
            )
            points = [point + move / max(1, np.abs(move).max()) for move in moves]
            tried = [(residuals(each), each) for each in points]
            found, there = min(tried, key=lambda each: float(each[0] @ each[0]))
            if found @ found < 0.98 * best @ best:
                best, point, stalled = found, there, False
            elif stalled:
                break
            else:  # A queue makes the slopes jagged, so try those on the other side.
                nudge, stalled = -nudge, True
        return float(best @ best), spec_at(point)


def as_sent(request: Request) -> Request:
    """As the engine saw it: after its wait in a gateway, whatever became of earlier turns."""
    seen = request.observed or Observed()
    queue_s = seen.queue_s or 0.0
    first_s, end_s = (each and each - queue_s for each in (seen.first_token_s, seen.end_s))
    if seen.cached_tokens and not (request.prefix_ids or request.messages or request.session):
        ids = (0,) * (seen.cached_tokens // _CACHED_BLOCK_TOKENS)
        request = replace(request, prefix_ids=ids, prefix_block_tokens=_CACHED_BLOCK_TOKENS)
    observed = Observed(first_token_s=first_s, end_s=end_s, cached_tokens=seen.cached_tokens)
    return replace(request, arrival_s=request.arrival_s + queue_s, pause_s=None, observed=observed)


def busiest_stretch(log: Sequence[Request], most: int, most_output_tokens: int) -> list[Request]:
    """As many timed requests as a replay can afford, and those that ran beside them as load."""
    timed = [each for each in log if took_s(each)]
    if len(timed) < _LEAST_REQUESTS:
        raise UserError(
            f"a fit needs {_LEAST_REQUESTS} requests with the time of their end, and the log has "
            f"{len(timed)}; `sortedf serve --observe --request-log FILE` writes such a log"
        )
    mean_output = max(1.0, sum(each.output_tokens for each in timed) / len(timed))
    count = min(len(timed), most, max(_LEAST_REQUESTS, int(most_output_tokens / mean_output)))
    start = min(
        range(len(timed) - count + 1),
        key=lambda first: timed[first + count - 1].arrival_s - timed[first].arrival_s,
    )
    chosen = timed[start : start + count]
    from_s, to_s = chosen[0].arrival_s, max(each.arrival_s + took_s(each) for each in chosen)
    kept = set(map(id, chosen))
    return [
        each if id(each) in kept else replace(each, observed=None)
        for each in log
        if from_s <= each.arrival_s + took_s(each) and each.arrival_s <= to_s
    ]


def _arrival_s(request: Request) -> float:
    return request.arrival_s


def took_s(request: Request) -> float:
    """From its arrival; 0 where the log does not say."""
    return max(0.0, (request.observed and request.observed.end_s) or 0.0)
