"""One request of a workload, whatever file or generator it came from."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, slots=True)
class Request:
    arrival_s: float
    prompt_tokens: int
    output_tokens: int
    # Equal leading ids mean a shared prefix. Each id stands for `prefix_block_tokens` tokens;
    # the last block may be partial, and the ids may cover only the start of the prompt.
    prefix_ids: tuple[int, ...] = ()
    prefix_block_tokens: int = 0
    messages: list[dict[str, Any]] | None = None  # The real prompt, where the trace has one.
    model: str | None = None
