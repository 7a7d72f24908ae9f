"""A request as the scheduler sees it: sizes, and no text."""

from __future__ import annotations

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from gateway.scheduling.forecast import Forecast

if TYPE_CHECKING:
    from gateway.scheduling.ledger import Ledger


class Prefix(NamedTuple):
    """A prompt's blocks. A key stands for all that precedes its end, which is in tokens."""

    keys: Sequence[int]
    ends: Sequence[int]

    def tokens_in(self, known: Container[int]) -> int:
        """The length of the longest start that is `known`."""
        low, high = 0, len(self.keys)
        if not high or self.keys[0] not in known:
            return 0
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if self.keys[middle] in known else (low, middle)
        return self.ends[low]


NO_PREFIX = Prefix((), ())


@dataclass(slots=True)
class Progress:
    """How far an attempt has come. Only whoever relays the answer writes it."""

    tokens: int = 0  # Seen so far, over all sequences.
    first_token_s: float | None = None
    last_token_s: float = 0.0
    seen: bool = False  # Whether the client has any of the answer.
    cached_tokens: int | None = None  # Of the prompt, where the engine's usage says.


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
    prefix: Prefix = NO_PREFIX
    streamed: bool = True
    route: str = ""
    session: int | None = None  # A hash of the client's name for its conversation.
    pinned_engine: str | None = None  # The only engine that has the stored context it continues.
    tenant: str = ""
    tenant_weight: float = 1.0
    deadline_s: float | None = None  # From its arrival to the end of a useful answer.
    timeout_hint_s: float | None = None  # When its client would give up. It only affects order.
    progress: Progress = field(default_factory=Progress)

    # Kept by the scheduler.
    failed_on: Ledger | None = None
    number: int = -1  # Its place in order of arrival.
    arrival_s: float = 0.0
    arrival_step: float = 0.0
    ledger: Ledger | None = None
    cost_steps: float = 0.0
    shared_tokens: int = 0  # The part of its prompt that other running jobs hold too.
    least_output: int = 0  # What it produced before an eviction.
    evictions: int = 0
