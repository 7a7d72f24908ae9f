"""The result file and its CSV export.

The summary in a file is for people and scripts. Reading ignores it and trusts the records.
"""

import csv
import io
from dataclasses import fields
from pathlib import Path
from typing import Any

import orjson
from pydantic import TypeAdapter, ValidationError

from gateway.errors import UserError
from gateway.files.reading import read_lines
from gateway.files.writing import write_json, write_output
from loadgen.results.records import Record, Result
from loadgen.results.summary import summarize

FORMAT, SWEEP_FORMAT = "sortedf-result", "sortedf-sweep"
VERSION = 3  # 2 added sessions, tenants, deadlines and cache hits; 3, classes and goals.
_MAX_LINE_CHARS = 1 << 31  # A compacted file is one line.


class SweepSummary(UserError):
    """It may lie among the sweep's result files."""


def write_result(destination: str | Path, result: Result) -> None:
    content = {each.name: getattr(result, each.name) for each in fields(result)}
    bulk = {name: content.pop(name) for name in ("settings", "samples", "records")}
    head = {"format": FORMAT, "version": VERSION}
    write_json(str(destination), head | content | summarize(result) | bulk)


def read_result(path: Path) -> Result:
    try:
        document = orjson.loads("\n".join(read_lines(path, max_line_chars=_MAX_LINE_CHARS)))
    except orjson.JSONDecodeError as error:
        raise UserError(f"{path}, line {error.lineno}: not a result file ({error.msg})") from None
    if isinstance(document, dict) and document.keys() >= {"runs", "capacity_per_s"}:
        raise SweepSummary(f"{path} is a sweep's summary; --results keeps its result files")
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise UserError(f"{path}: not a result file; `run` and `simulate` write one with --json")
    if document.get("version") not in range(1, VERSION + 1):
        raise UserError(
            f"{path}: the result file has version {document.get('version')!r}, "
            f"and this sortedf reads up to {VERSION}"
        )
    try:
        return TypeAdapter(Result).validate_python(document)
    except ValidationError as error:
        first = error.errors()[0]
        raise UserError(f"{path}: {'.'.join(map(str, first['loc']))}: {first['msg']}") from None


def write_csv(destination: str | Path, result: Result) -> None:
    """One row for each request."""
    columns = [each.name for each in fields(Record)]
    columns.insert(columns.index("cached_tokens"), "latency_s")  # Later columns are newer.
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["label", *columns])
    for record in result.records:
        writer.writerow(map(_cell, [result.label, *(getattr(record, name) for name in columns)]))
    write_output(destination, text.getvalue().encode())


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return round(value, 6) if isinstance(value, float) else value
