"""What the user sees on standard error during a run and after it."""

import asyncio
import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from loadgen.results import Result, summarize
from loadgen.results.table import figure, printable

_LOG_EVERY_S = 5.0
_REDRAW_EVERY_S = 0.25
# Sending counts as late when its p99 exceeds both this time and this share of the mean latency.
_LATE_S, _LATE_SHARE = 0.05, 0.1


@dataclass(slots=True)
class Tally:
    total: int
    sent: int = 0
    completed: int = 0
    failed: int = 0
    first_details: dict[str, str] = field(default_factory=dict)  # Of each kind of failure.

    def __str__(self) -> str:
        return f"{self.sent - self.completed - self.failed:,} open, {self.failed:,} failed"


@contextmanager
def show_progress(tallies: Mapping[str, Tally]) -> Iterator[None]:
    """Bars on a terminal, and elsewhere a line every few seconds."""
    console = Console(stderr=True)
    bars = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TextColumn("{task.fields[tally]}"),
        TimeElapsedColumn(),
        console=console,
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    )
    rows = {
        bars.add_task(printable(name), total=tally.total, tally=tally): (printable(name), tally)
        for name, tally in tallies.items()
    }

    async def update() -> None:
        while True:
            await asyncio.sleep(_LOG_EVERY_S if bars.disable else _REDRAW_EVERY_S)
            for row, (name, tally) in rows.items():
                ended = tally.completed + tally.failed
                bars.update(row, completed=ended)
                if bars.disable:
                    print(f"{name}: {ended:,} of {tally.total:,} ended, {tally}", file=sys.stderr)
            bars.refresh()

    updating = asyncio.create_task(update())
    with bars:
        try:
            yield
        finally:
            updating.cancel()


def stop_on_signals() -> asyncio.Event:
    """Ctrl-C and SIGTERM set the event for as long as the running loop lives."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


def warnings(result: Result, tally: Tally) -> Iterator[str]:
    """Reasons to distrust the figures."""
    summary = summarize(result)
    for kind, detail in tally.first_details.items():
        yield printable(f"the first {kind}: {detail}")
    lag_s = summary["send_lag"]["p99"] or 0
    if lag_s > max(_LATE_S, _LATE_SHARE * (summary["latency"]["mean"] or 0)):
        yield (
            f"the load generator fell behind its schedule (p99 {figure(lag_s)} s late). "
            "That delay is part of the latencies; lower the rate or give it a free core"
        )
    if other := sum(
        each.latency_s is not None and each.produced_tokens != each.output_tokens
        for each in result.records
    ):
        cause = (
            "the engine may ignore ignore_eos, or have too short a context"
            if result.lengths_visible
            else "only the simulated engine can take a hidden length"
        )
        yield f"{other:,} answers were not of the planned length: {cause}"
    if result.interrupted:
        yield (
            f"interrupted after sending {tally.sent:,} of {tally.total:,} requests. "
            "Those still open count as failed, so the latencies are too low"
        )
