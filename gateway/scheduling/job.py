"""A request as the scheduler sees it: sizes and hashes, and no text."""

import math
from bisect import bisect_left
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from statistics import NormalDist
from typing import NamedTuple

_NORMAL = NormalDist()
# The 90th percentile of a normal distribution, in standard deviations.
_Z_90 = _NORMAL.inv_cdf(0.9)
# Predicted output lengths are taken as log-normal, with a sigma of at least this. An answer that
# outruns a narrower prediction has shown it to be too narrow.
_MIN_LOG_SIGMA = 0.25
# Beyond this many standard deviations the normal CDF is too close to 1 to invert.
_MAX_Z = 4.0


@dataclass(frozen=True, slots=True)
class Forecast:
    """The predicted output tokens of one sequence. `low` to `high` is the central 80%."""

    low: int
    median: int
    high: int
    mean: float
    # E[output length**2]. The KV token-steps of an answer are quadratic in its length.
    mean_square: float

    @classmethod
    def exact(cls, tokens: int) -> "Forecast":
        return cls(tokens, tokens, tokens, tokens, tokens * tokens)

    def median_after(self, produced: int) -> int:
        """The median output length of an answer that has `produced` tokens and has not ended."""
        if produced < self.low:
            return self.median
        sigma = max(math.log(self.high / self.median) / _Z_90, _MIN_LOG_SIGMA)
        z = min(math.log(produced / self.median) / sigma, _MAX_Z)
        z_after = _NORMAL.inv_cdf((1 + _NORMAL.cdf(z)) / 2)
        return math.ceil(produced * math.exp(sigma * (z_after - z)))


class Prefix(NamedTuple):
    """A prompt cut into blocks, as a prefix cache sees it."""

    keys: Sequence[int]  # Chained hashes: a block's key covers the whole prompt up to its end.
    ends: Sequence[int]  # The number of prompt tokens up to the end of each block.

    def blocks_in(self, known: Container[int]) -> int:
        """How many of the prompt's leading blocks have their keys in `known`."""
        if not self.keys or self.keys[0] not in known:
            return 0
        return bisect_left(self.keys, True, key=lambda key: key not in known)


NO_PREFIX = Prefix((), ())


@dataclass(slots=True)
class Progress:
    """How far the current attempt has come. The HTTP relay writes it; the scheduler reads it."""

    tokens: int = 0  # Streamed so far, over all sequences. It stays 0 for an unstreamed job.
    first_token_s: float | None = None
    last_token_s: float = 0.0
    seen: bool = False  # The client has part of the answer, so the job cannot be preempted.


class Wait(StrEnum):
    """Why a job could not start. The request log and the metrics show these values."""

    ORDER = "order"  # A job ahead of it in the order was waiting for the same engine.
    MEMORY = "memory"  # The projected KV use would have exceeded the engine's budget.
    SLOTS = "slots"  # The engine was at its limit on sequences.
    PREFILL = "prefill"  # Too many prompts were already queued for prefill inside the engine.
    STEP_TIME = "step_time"  # It is costly, and would have raised the TPOT of many cheap jobs.
    # It is background work, held back to protect interactive jobs' latency, with or without SLOs.
    GOALS = "goals"
    SESSIONS = "sessions"  # It would have evicted an active session from the prefix cache.


@dataclass(slots=True)
class JobState:
    """What the scheduler has worked out about a job. Only the scheduler writes it."""

    number: int = -1  # Counts up in order of arrival.
    arrival_s: float = 0.0
    started_s: float = 0.0
    # The prompt tokens that should hit the prefix cache. For a waiting job, this is the best figure
    # on any engine.
    cached_tokens: int = 0
    # The cached prompt tokens that running jobs already hold, so they need no extra KV.
    shared_tokens: int = 0
    cost_s: float = 0.0  # The engine time that it is expected to use up (see cost.py).
    history_tokens: int = 0  # The prompt tokens that repeat its session's last turn, if any.
    expected_turns: float = 1.0  # How many more turns its session should have, this one included.
    home: str | None = None  # The engine that served its session's last turn.
    engine: str | None = None  # The engine that it runs on. None while it waits.
    # The last limit that kept the job from starting, or ORDER if it only ever waited behind other
    # jobs. The request log shows it, so it stays set after the job starts.
    held_by: Wait | None = None
    failed_on: str | None = None  # The engine that failed its last attempt. A retry avoids it.
    preemptions: int = 0
    # The output tokens that the job had when it was preempted: a lower bound on its length.
    preempted_tokens: int = 0


@dataclass(eq=False, slots=True)
class Job:
    """One request. Jobs compare and hash by identity."""

    model: str
    prompt_tokens: int
    forecast: Forecast
    reforecast: Callable[[], Forecast] | None = None  # Asks the length predictor again.
    sequences: int = 1  # The number of prompts in the request, times `choices`.
    choices: int = 1  # The request's `n`. They share the prompt's KV only with prefix caching.
    # A cap on each sequence's predicted output, from `max_tokens` or the engine's default.
    max_output: int | None = None
    stated_max_output: int | None = None  # The request's `max_tokens`, which some engines reserve.
    priority: int = 0  # The job's priority class. Lower goes first.
    background: bool = False  # A background job uses only spare capacity, and may be preempted.
    prefix: Prefix = NO_PREFIX
    streamed: bool = True
    route: str = ""  # The HTTP path. Not every engine serves every one.
    session: int | None = None  # A hash of the session id that the client sent, if it sent one.
    opening: int | None = None  # A hash of the prompt up to the end of the first user message.
    # The job must run on this engine, the only one that stores the response named by the request's
    # `previous_response_id`.
    pinned_engine: str | None = None
    tenant: str = ""
    tenant_weight: float = 1.0
    deadline_s: float | None = None  # The answer is useless unless it ends this soon after arrival.
    progress: Progress = field(default_factory=Progress)
    state: JobState = field(default_factory=JobState)
