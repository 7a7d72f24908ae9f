"""What goes into reading a trace, and what comes out."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from gateway.traces.request import Request


@dataclass(frozen=True)
class ReadOptions:
    """Answers to what a file leaves open. None means: take it from the file."""

    columns: Mapping[str, str] = field(default_factory=dict)  # Field to column name.
    time_unit: str | None = None
    date_order: str | None = None
    decimal_mark: str | None = None
    encoding: str | None = None
    block_tokens: int | None = None


@dataclass(frozen=True)
class Trace:
    format: str
    requests: list[Request]  # Never empty. By arrival from 0, ties in file order.
    notes: list[str]  # What was skipped, clipped or assumed.
    skipped_rows: int = 0
    # If not, every session starts at 0, and whoever replays them chooses when each begins.
    has_common_clock: bool = True
