"""A request log as measurements, failures included."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from gateway.errors import UserError
from gateway.files.reading import read_pieces
from gateway.traces import read_trace
from gateway.traces.convert import flag, label
from gateway.traces.layout import Row
from gateway.traces.selection import Window
from loadgen.request import Observed, Request
from loadgen.results import Record


@dataclass
class Period:
    """The requests that were served in one mode."""

    observing: bool = False
    requests: list[Request] = field(default_factory=list)  # Completed, by arrival.
    failures: list[Record] = field(default_factory=list)

    @property
    def records(self) -> list[Record]:
        return [*map(as_measured, self.requests), *self.failures]


def is_request_log(path: Path) -> bool:
    if not path.is_file():
        return False  # A pipe can be read only once.
    head = next(read_pieces(path, None, lambda: None), "")
    return "arrived_at" in head and "outcome" in head and "sortedf-result" not in head


def read_periods(path: Path, window_s: Window | None) -> tuple[list[Period], list[str]]:
    """A reload can switch observe mode, so one log may hold two periods. Also gives notes."""
    periods: dict[bool, Period] = defaultdict(Period)

    def on_skip(row: Row) -> None:
        values = row.values
        if (outcome := label(values.get("outcome"))) not in (None, "completed"):
            failure = Record(
                0, 0, 0, error=outcome, background=bool(flag(values.get("background")))
            )
            failure.tenant, failure.priority = (
                label(values.get(e)) for e in ("tenant", "priority")
            )
            periods[bool(flag(values.get("observe")))].failures.append(failure)

    trace = read_trace(path, window_s=window_s, on_skip=on_skip)
    for request in trace.requests:
        if (seen := request.observed) and seen.end_s is not None:
            periods[bool(seen.passed_on)].requests.append(request)
    for observing, period in periods.items():
        period.observing = observing
    found = [period for period in periods.values() if period.requests]
    if not found:
        raise UserError(f"{path}: no request has a latency_s, so this is no request log")
    return found, [note for note in trace.notes if note.startswith("skipped")]


def as_measured(request: Request) -> Record:
    seen, at_s = request.observed or Observed(), request.arrival_s
    return Record(
        at_s,
        request.prompt_tokens,
        request.output_tokens,
        first_token_s=None if seen.first_token_s is None else at_s + seen.first_token_s,
        finished_s=at_s + (seen.end_s or 0),
        queue_s=seen.queue_s,
        cached_tokens=seen.cached_tokens,
        tenant=request.tenant,
        priority=request.priority,
        background=request.background,
    )
