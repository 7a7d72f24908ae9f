"""All that request logs say of the gateway, as one document for the page and for --json."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gateway.errors import UserError
from gateway.traces.selection import Window
from loadgen.effect import verdict
from loadgen.effect.log import Period, read_periods
from loadgen.effect.replay import Replay, replay
from loadgen.effect.tables import breakdown
from loadgen.flags import valid_text

FORMAT = "sortedf-log-report"
_OBSERVING = (
    "It is from observe mode, in which the gateway changes nothing. Add a log from after the "
    "switch, or forecast the gain with sortedf-load sweep --trace LOG --fit LOG."
)


def examine(
    paths: Sequence[Path], window_s: Window | None, hidden_engines: int | None
) -> tuple[dict[str, Any], Replay | None]:
    """The replay is given only where it can be trusted."""
    before, after, notes = _periods(paths, window_s)
    found, finding = None, verdict.unknown(_OBSERVING)
    if after and all(each.background for each in after.requests):
        finding = verdict.unknown("It has only background work, whose latency does not matter.")
    elif after:
        try:
            found = replay(after.requests, hidden_engines)
            finding = verdict.by_replay(after, found)
        except UserError as error:
            finding = verdict.unknown(f"There is no replay: {error}.")
    document = {
        "format": FORMAT,
        "version": 1,
        "logs": [valid_text(path.name) for path in paths],
        "notes": notes,
        "replay": finding,
        "against_observe": before and after and verdict.by_observing(before, after),
        "periods": [breakdown(period) for period in (after, before) if period],
    }
    return document, found if finding["gain"] else None


def _periods(
    paths: Sequence[Path], window_s: Window | None
) -> tuple[Period | None, Period | None, list[str]]:
    periods, notes = [], []
    for path in paths:
        own, skipped = read_periods(path, window_s)
        periods += own
        notes += [f"{valid_text(path.name)}: {note}" for note in skipped]
    first = periods[0]
    states_mode = any(e.observed and e.observed.passed_on is not None for e in first.requests)
    if len(periods) == 2 and not states_mode and not periods[1].observing:
        first.observing = True
        notes.append("the first log does not state its mode, and is taken to be from observe mode")
    by_mode = {period.observing: period for period in periods}
    if len(by_mode) < len(periods):
        raise UserError(
            "give one request log, or one from observe mode and one from after; "
            "join the logs of replicas into one, as cat does"
        )
    return by_mode.get(True), by_mode.get(False), notes
