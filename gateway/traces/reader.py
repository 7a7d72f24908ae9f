"""Read a trace in two passes: a survey of the whole file, then the rows that are wanted."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from operator import attrgetter
from pathlib import Path

from gateway.errors import UserError
from gateway.files.reading import rereadable
from gateway.traces.convert import Converter
from gateway.traces.dates import column_of_dates
from gateway.traces.digests import Digests, digests_in, share_by_digests, unnamed_turns
from gateway.traces.findings import Findings, quoted
from gateway.traces.layout import Row
from gateway.traces.request import Request
from gateway.traces.selection import Window, select
from gateway.traces.sessions import Turn, link_sessions
from gateway.traces.sources.detect import Source
from gateway.traces.survey import Survey
from gateway.traces.trace import ReadOptions, Trace

_ROWS_BETWEEN_CHECKS = 1000
_SPARE_BYTES = 40_000_000


@dataclass(frozen=True)
class Reading:
    """A file that has been surveyed."""

    survey: Survey
    converter: Converter
    findings: Findings
    rows: Iterator[Row]

    def no_requests(self) -> UserError:
        notes = self.findings.notes()
        if not self.survey.columns.keys().isdisjoint(("outcome", "status", "error")):
            notes.append("to keep rows that are marked as failed, give --column status=")
        return UserError("; ".join([f"{self.findings.path}: no usable requests", *notes]))


@contextmanager
def surveyed(path: Path, options: ReadOptions) -> Iterator[Reading]:
    if path.is_dir():
        raise UserError(f"{path} is a folder; join its files into one, as cat does")
    findings = Findings(path)
    with rereadable(path) as file:
        source = Source(file, options, findings)
        if "time" not in options.columns and (name := column_of_dates(source.head())):
            findings.doubt(f"{quoted(name, 80)} holds dates: read as arrivals (see --column time=)")
            options = replace(options, columns={**options.columns, "time": name})
            source.remap(options.columns)
        survey = Survey(source, options, findings)
        # The survey has noted the lines that are no rows, and a live log may have grown since.
        rows: Iterator[Row] = islice(source.rows(Findings(path)), survey.rows)
        if "message_id" in survey.columns:
            rows = _last_of_each_answer(rows, findings)
        yield Reading(survey, Converter(survey, options, findings), findings, rows)


def read_trace(
    path: Path,
    options: ReadOptions | None = None,
    *,
    window_s: Window | None = None,
    limit: int | None = None,
    on_skip: Callable[[Row], None] | None = None,
) -> Trace:
    """The first `limit` requests of those in `window_s`, in seconds from the file's first."""
    requests: list[Request] = []
    turns: dict[int, Turn] = {}
    digests: dict[int, Digests] = {}
    options = options or ReadOptions()
    with surveyed(path, options) as reading:
        survey, converter, findings = reading.survey, reading.converter, reading.findings

        def is_usable(row: Row) -> bool:
            usable = converter.is_usable(row)
            if on_skip and not usable:
                on_skip(row)
            return usable

        chosen = select(reading.rows, is_usable, survey, findings, window_s, limit)
        for row, time_ns in chosen:
            try:
                if turn := converter.turn(row):
                    turns[len(requests)] = turn
                if prompt := digests_in(row):
                    digests[len(requests)] = prompt
                requests.append(converter.request(row, time_ns))
            except ValueError as error:
                raise findings.error(row.line, error) from None
            if not len(requests) % _ROWS_BETWEEN_CHECKS:
                _check_room(path, len(requests))
    if not requests and window_s:
        duration_s = (survey.clock.last_ns - survey.clock.first_ns) / 10**9
        raise UserError(f"--time-window holds no request: {path} runs from 0 to {duration_s:g} s")
    if not requests:
        raise reading.no_requests()

    share_by_digests(requests, digests)
    if "session" not in options.columns:
        turns |= unnamed_turns(requests, digests, turns, findings)
    link_sessions(requests, turns, survey.has_common_clock, findings)
    requests.sort(key=attrgetter("arrival_s"))
    if start_s := requests[0].arrival_s:
        for at, request in enumerate(requests):
            requests[at] = replace(request, arrival_s=round(request.arrival_s - start_s, 9))
    has_common_clock = survey.has_common_clock or not turns
    notes = [*_gaps(requests, survey, has_common_clock), *findings.notes()]
    return Trace(survey.format.name, requests, notes, findings.skipped_rows, has_common_clock)


def _check_room(path: Path, rows: int) -> None:
    """Under a limit on memory, stop early: with none left, Python can hang while it raises."""
    try:
        bytes(_SPARE_BYTES)
    except MemoryError:
        raise UserError(
            f"{path}: out of memory after {rows:,} requests; "
            "take a part with --requests N or --time-window START:END"
        ) from None


def _gaps(requests: list[Request], survey: Survey, has_common_clock: bool) -> Iterator[str]:
    """What a replay needs and the file does not have."""
    if not has_common_clock:
        yield "sessions have no common clock: all start at 0 (see --rate)"
    elif not survey.clock.is_timed:
        yield "no column of times: all arrive at 0 (see --rate, --column time=NAME)"
    if any(each.observed and each.observed.cached_tokens for each in requests) and not any(
        each.prefix_ids or each.messages for each in requests
    ):
        yield (
            "some tokens were cached, but the file does not say which prompts shared them: "
            "a replay shares none (see --column session=NAME)"
        )


def _last_of_each_answer(rows: Iterator[Row], findings: Findings) -> Iterator[Row]:
    """Claude Code logs an answer for each of its parts, and Codex again with each status."""
    held: Row | None = None
    for row in rows:
        if not row.layout.name_of("message_id").endswith(("message.id", "total_tokens")):
            yield row
            continue
        if held and held.values.get("message_id") == row.values.get("message_id"):
            findings.skip("repeating an answer", held.line)
        elif held:
            yield held
        held = row
    if held:
        yield held
