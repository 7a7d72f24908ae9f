"""Fits a step time to a real engine from a few small batches.

A batch's duration is linear in the step time's terms, and the engine model says how much of each
term the batch uses. So the fit is the one with which the simulator best repeats the probe.
"""

import random
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from gateway.errors import UserError
from loadgen.client.load import run_load
from loadgen.client.options import LoadOptions
from loadgen.client.progress import Tally
from loadgen.client.sampling import take_sample
from loadgen.client.senders import open_session
from loadgen.client.target import discover
from loadgen.engine import model as engine
from loadgen.engine.timing import StepTime
from loadgen.request import Request

_ROUNDS = 3
_SHORT_PROMPT_TOKENS, _OUTPUT_TOKENS = 16, 40
_MAX_CONTEXT_TOKENS, _MAX_BATCH, _MAX_LONG_BATCH = 4096, 64, 8
_ASSUMED_TOKENS = 2048  # Of context and of KV cache, where the engine does not say.
_MIN_TOKENS = 256
_KV_SHARE = 0.75  # Leaves room for rounding to blocks: a preemption would spoil the timing.
# Prompts this short hardly show attention, so it is tied to their tokens as in today's models.
_PAIR_PER_PREFILL_TOKEN = 3e-5
_TERMS = 4

Batch = tuple[tuple[int, int], ...]  # The prompt and output tokens of each request.


@dataclass(frozen=True, slots=True)
class Probed:
    step_time: StepTime
    worst_error: float  # The fit's largest miss on a batch, as a share of that batch's time.
    kv_tokens: int | None
    context_tokens: int | None


async def probe(
    url: str, *, model: str | None = None, api_key: str | None = None, max_s: float = 90.0
) -> Probed:
    """Send at most 400 requests within `max_s`. The engine should be otherwise idle."""
    deadline_s = time.monotonic() + max_s
    options = LoadOptions(model, api_key, api="completions", sample_every_s=None)
    target = await discover(url, options)
    async with open_session(options) as session:
        sample = await take_sample(session, [target.url], 0.0)
    kv_tokens = sample.kv_budget_tokens if sample else None
    plan = _plan(target.context_tokens or _ASSUMED_TOKENS, kv_tokens or _ASSUMED_TOKENS)
    timings: list[list[tuple[Batch, float]]] = [[] for _ in plan]
    for place in list(range(len(plan))) * _ROUNDS:
        timing = await _time(plan[place], url, options, deadline_s - time.monotonic())
        if timing is None:
            break
        timings[place].append(timing)
    if not all(timings):
        raise UserError(f"{target.public_url} did not finish the probe in {max_s:g} s; is it busy?")
    # Warming up and other traffic only ever add time.
    step_time, worst_error = fit([min(each, key=lambda timing: timing[1]) for each in timings])
    return Probed(step_time, worst_error, kv_tokens, target.context_tokens)


def fit(timings: Sequence[tuple[Batch, float]]) -> tuple[StepTime, float]:
    """Least squares of the relative error, with no term below 0."""
    # The last two terms absorb the network's and the server's overhead, and are dropped.
    rows = np.array([[*_term_uses(batch), 1, len(batch)] for batch, _ in timings])
    rows /= np.array([seconds for _, seconds in timings])[:, None]
    ones, count = np.ones(len(rows)), rows.shape[1]
    candidates = []
    for size in range(1, count + 1):
        for chosen in map(list, combinations(range(count), size)):
            terms = np.zeros(count)
            terms[chosen] = np.linalg.lstsq(rows[:, chosen], ones, rcond=None)[0]
            if terms.min() >= 0:
                candidates.append(terms)
    best = min(candidates, key=lambda terms: float(np.sum((rows @ terms - 1) ** 2)))
    return _step_time(best[:_TERMS].tolist()), float(np.abs(rows @ best - 1).max())


def _step_time(terms: Sequence[float]) -> StepTime:
    step_time = StepTime(*terms)
    pair_ms = _PAIR_PER_PREFILL_TOKEN * step_time.ms_per_prefill_token
    return replace(step_time, ms_per_prefill_pair=pair_ms)


def _plan(context_tokens: int, kv_tokens: int) -> list[Batch]:
    room = int(kv_tokens * _KV_SHARE)
    longest = min(context_tokens, room, _MAX_CONTEXT_TOKENS)
    if longest < _MIN_TOKENS:
        raise UserError(f"the probe needs room for a request of {_MIN_TOKENS} tokens")
    short, output = _SHORT_PROMPT_TOKENS, _OUTPUT_TOKENS
    long = int(longest * 0.9) - output  # Another tokenizer may split a few of the words.
    many = min(_MAX_BATCH, room // (short + output))
    several = min(_MAX_LONG_BATCH, room // longest)
    shapes = [
        (1, short, 1),
        (1, long // 3, 1),
        (1, long, 1),
        (1, short, output),
        (max(2, many // 4), short, output),
        (many // 2, short, 2),
        (many, short, output),
        (several, long, 2),
        (several, long, output),
    ]
    return [((prompt, tokens),) * count for count, prompt, tokens in shapes]


async def _time(
    batch: Batch, url: str, options: LoadOptions, left_s: float
) -> tuple[Batch, float] | None:
    """The batch as the engine counted it, and its seconds. None once time is up."""
    if left_s <= 0:
        return None
    # New prompts each time, or the prefix cache would answer.
    options = replace(options, seed=random.getrandbits(62), timeout_s=left_s)
    tally = Tally(len(batch))
    result = await run_load([Request(0.0, *each) for each in batch], url, options, tally=tally)
    errors = {each.error for each in result.records if each.error}
    if refused := errors - {"timeout"}:
        kind = min(refused)
        raise UserError(f"the probe failed with {kind}: {tally.first_details.get(kind, '')!r}")
    if errors:
        return None
    counted = tuple(
        (each.usage_prompt_tokens or each.prompt_tokens, max(1, each.produced_tokens))
        for each in result.records
    )
    return counted, max(each.latency_s or 0.0 for each in result.records)


def _term_uses(batch: Batch) -> list[float]:
    """The batch's seconds if one term were 1 and the others 0, for each term."""
    uses = []
    for unit in np.eye(_TERMS).tolist():
        model = engine.EngineModel(engine.EngineSpec(kv_tokens=1 << 40, step_time=_step_time(unit)))
        for lengths in batch:
            model.add(engine.Sequence(*lengths))
        seconds = 0.0
        while model.busy:
            seconds += model.step()[0]
        uses.append(seconds)
    return uses
