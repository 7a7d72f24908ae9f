"""A request as the scheduler sees it: sizes, and no text."""

from bisect import bisect_left
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from gateway.scheduling.forecast import Forecast


class Prefix(NamedTuple):
    """A prompt's blocks. A key stands for all that precedes its end, which is in tokens."""

    keys: Sequence[int]
    ends: Sequence[int]

    def blocks_in(self, known: Container[int]) -> int:
        """How many blocks from the start are `known`."""
        if not self.keys or self.keys[0] not in known:
            return 0
        return bisect_left(self.keys, True, key=lambda key: key not in known)


NO_PREFIX = Prefix((), ())


@dataclass(slots=True)
class Progress:
    """How far an attempt has come. Only whoever relays the answer writes it."""

    tokens: int = 0  # Seen so far, over all sequences.
    first_token_s: float | None = None
    last_token_s: float = 0.0
    seen: bool = False  # Whether the client has any of the answer.


class Wait(StrEnum):
    """Why a job could not go."""

    ORDER = "order"  # Others came before it.
    MEMORY = "memory"
    SLOTS = "slots"
    PREFILL = "prefill"  # Prompts were queued inside the engine.
    STEP_TIME = "step_time"  # It would have slowed many cheaper jobs.
    GOALS = "goals"  # It yields to interactive jobs, which need the room.
    SESSIONS = "sessions"  # It would have evicted a resident session.


@dataclass(slots=True)
class JobState:
    """What the scheduler has worked out about a job. Only the scheduler writes it."""

    number: int = -1  # Its place in order of arrival.
    arrival_s: float = 0.0
    started_s: float = 0.0
    cached_tokens: int = 0  # Believed cached: on its engine, or on the best one while it waits.
    shared_tokens: int = 0  # The part of those that running jobs hold.
    cost_s: float = 0.0
    history_tokens: int = 0  # The part of its prompt that its session's last turn had.
    turns: float = 1.0  # How many its session is expected to have from here on.
    home: str | None = None  # The engine of that turn.
    engine: str | None = None  # Where it runs.
    held_by: Wait | None = None  # The last time that it could not go.
    failed_on: str | None = None
    least_output: int = 0  # What it produced before an eviction.
    evictions: int = 0


@dataclass(eq=False, slots=True)
class Job:
    model: str
    prompt_tokens: int
    forecast: Forecast
    reforecast: Callable[[], Forecast] | None = None  # The predictor learns while a job waits.
    sequences: int = 1
    choices: int = 1  # Sequences for each prompt. They share it only through a prefix cache.
    max_output: int | None = None  # For each sequence.
    stated_max_output: int | None = None  # What engines reserve, even if forecasts ignore it.
    priority: int = 0  # Lower goes first.
    background: bool = False  # It only uses what interactive jobs leave, and may be taken back.
    prefix: Prefix = NO_PREFIX
    streamed: bool = True
    route: str = ""
    session: int | None = None  # A hash of the client's name for its conversation.
    opening: int | None = None  # A hash of its start, up to the end of the first question.
    pinned_engine: str | None = None  # The only engine that has the stored context it continues.
    tenant: str = ""
    tenant_weight: float = 1.0
    deadline_s: float | None = None  # From its arrival to the end of a useful answer.
    progress: Progress = field(default_factory=Progress)
    state: JobState = field(default_factory=JobState)
