"""Read a trace file in one pass, with time and memory linear in its rows."""

from collections.abc import Iterable
from itertools import chain
from pathlib import Path

from gateway.errors import UserError
from gateway.files.reading import read_lines
from gateway.traces.convert import Converter, Entry
from gateway.traces.detect import open_rows
from gateway.traces.formats import time_unit_named
from gateway.traces.numbers import Numbers
from gateway.traces.request import Request
from gateway.traces.rows import Findings, Row, UndecidedError, quoted
from gateway.traces.table import Table
from gateway.traces.times import Times
from gateway.traces.trace import ReadOptions, Trace

_LEGACY_NOTE = "the file is not UTF-8: read as Windows-1252 (see --encoding)"


def read_trace(
    path: Path,
    options: ReadOptions | None = None,
    *,
    window_s: tuple[float, float | None] | None = None,
    limit: int | None = None,
) -> Trace:
    """The first `limit` requests of those in `window_s`, in seconds from the file's first."""
    options = options or ReadOptions()
    findings = Findings(path)
    lines = read_lines(
        path, encoding=options.encoding, on_legacy_bytes=lambda: findings.assume(_LEGACY_NOTE)
    )
    source, rows = open_rows(lines, options.columns, findings)
    if (first := next(rows, None)) is None:
        raise _no_requests(findings)

    layout = source.layout
    format = layout.format(first, otherwise=source.kind)
    unit = options.time_unit or source.time_unit
    if "time" in layout.positions:
        unit = unit or time_unit_named(layout.name_of("time"))
    if format.name == source.kind and not options.columns:
        chosen = (f"{field}={quoted(layout.name_of(field))}" for field in layout.positions)
        findings.assume(f"columns taken by name: {', '.join(chosen)} (see --column)")
    point_is_usual = not isinstance(source, Table) or source.delimiter == ","
    numbers = Numbers(options.decimal_mark, point_is_usual=point_is_usual)
    times = Times(format, unit, options.date_order, numbers, findings)
    converter = Converter(layout, format, numbers, times, findings)

    entries: list[Entry] = []
    undecided: list[Row] = []

    def convert(rows: Iterable[Row], *, may_wait: bool) -> None:
        for row in rows:
            try:
                if entry := converter.entry(row):
                    entries.append(entry)
            except ValueError as error:
                if not (may_wait and isinstance(error, UndecidedError)):
                    raise findings.error(row.line, error) from None
                numbers.learn(row.time, row.prompt, row.output)
                undecided.append(row)

    convert(chain([first], rows), may_wait=True)
    numbers.settle()
    times.settle()
    convert(undecided, may_wait=False)
    if not entries:
        raise _no_requests(findings)
    if window_s:
        entries = _in_window(entries, window_s, path)
    if limit:
        if limit > len(entries):
            findings.assume(f"--requests is {limit:,}, but there are only {len(entries):,}")
        entries = sorted(entries)[:limit]
    requests = _requests(entries, format.prefix_block_tokens)
    return Trace(format.name, requests, findings.notes(), findings.skipped_rows)


def _in_window(
    entries: list[Entry], window_s: tuple[float, float | None], path: Path
) -> list[Entry]:
    first_ns = min(entries).time_ns
    duration_s = (max(entries).time_ns - first_ns) / 10**9
    if not duration_s:
        raise UserError(
            f"{path} has no spread of arrival times for --time-window; use --requests and --rate"
        )
    start_s, end_s = window_s[0], window_s[1] or float("inf")
    kept = [entry for entry in entries if start_s <= (entry.time_ns - first_ns) / 10**9 < end_s]
    if not kept:
        raise UserError(f"--time-window holds no request: {path} runs from 0 to {duration_s:g} s")
    return kept


def _requests(entries: list[Entry], block_tokens: int) -> list[Request]:
    """Empties `entries` as it goes, so that both lists are never whole at once."""
    entries.sort(reverse=True)
    start_ns = entries[-1].time_ns
    requests = []
    while entries:
        time_ns, _, prompt, output, ids, messages, model = entries.pop()
        arrival_s = (time_ns - start_ns) / 10**9
        requests.append(
            Request(arrival_s, prompt, output, ids, block_tokens if ids else 0, messages, model)
        )
    return requests


def _no_requests(findings: Findings) -> UserError:
    return UserError("; ".join([f"{findings.path}: no usable requests", *findings.notes()]))
