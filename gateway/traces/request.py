"""One request of a workload, whatever file or generator it came from."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, slots=True)
class Observed:
    """How a request fared when it was recorded. Times are seconds from its arrival."""

    queue_s: float | None = None  # Until it was sent to the engine.
    first_token_s: float | None = None
    end_s: float | None = None
    engine: str | None = None
    cached_tokens: int | None = None  # The part of the prompt that was found in the cache.
    kv_tokens: int | None = None  # The size of its engine's cache.
    # The rest is only in the gateway's log.
    max_sequences: int | None = None
    prefix_caching: bool | None = None
    opaque: bool | None = None  # Its engine's address may stand for several.
    passed_on: bool | None = None  # At once, by observe mode.
    waited_for: str | None = None


@dataclass(frozen=True, slots=True)
class Request:
    arrival_s: float  # With `pause_s`, only as recorded, or else the earliest that it could be.
    prompt_tokens: int
    output_tokens: int
    # Equal leading ids mean a shared prefix. Each id stands for `prefix_block_tokens` tokens;
    # the last block may be partial, and the ids may cover only the start of the prompt.
    prefix_ids: tuple[int, ...] = ()
    prefix_block_tokens: int = 0
    messages: list[dict[str, Any]] | None = None  # The real prompt, where the trace has one.
    model: str | None = None
    session: str | None = None
    # From the end of the session's turn before. None: it arrives whatever became of that turn.
    pause_s: float | None = None
    tenant: str | None = None
    tools: list[dict[str, Any]] | None = None  # Sent with `messages`; part of `prompt_tokens`.
    observed: Observed | None = None
    priority: str | None = None  # The name of its class.
    background: bool = False
