"""Rows of a delimited table."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice

from gateway.files.reading import MAX_LINE_CHARS
from gateway.traces.fields import WRAPPERS, plain, time_unit_named
from gateway.traces.findings import Findings, is_decoration
from gateway.traces.layout import Layout, Row
from gateway.traces.sources.jsontext import Records

_DELIMITERS = ",;\t| "
_MAX_HEADER_CHARS = 20_000
_TOTALS = frozenset({"total", "totals", "grand total", "sum", "summe", "gesamt", "average", "mean"})
_UNIT = re.compile(r"|tokens?|count|units?|utc|text|-+|:-+:?|-+:|[(\[]\D*[)\]]", re.IGNORECASE)


class Table:
    """A line taken as a header, split at the delimiter that shows the most fields."""

    def __init__(self, header: str, line: int, mapping: Mapping[str, str]) -> None:
        self.line = line
        self.is_comment = is_decoration(header)
        header = header[:_MAX_HEADER_CHARS]
        splits = {
            delimiter: Layout([name.strip() for name in _cells(header, delimiter)], mapping)
            for delimiter in _DELIMITERS
            if delimiter == "," or delimiter in header
        }
        self.delimiter, self.layout = max(
            splits.items(),
            key=lambda split: (_main_fields(split[1]), split[0] != " ", len(split[1].names)),
        )
        names = self.layout.names
        roots = {plain(name.partition(".")[0]) for name in mapping.values() if "." in name}
        holders = {*WRAPPERS, *roots, "conversations", "conversation"}
        self.is_nested = self.delimiter != " " and not holders.isdisjoint(self.layout.plain_names)
        self.likeness = _main_fields(self.layout) + self.is_nested, len(names) > 1
        # A title may well have the words input and output in it.
        is_prose = self.delimiter == " " and not self.layout.has("output")
        self.is_header = not (is_prose or self.layout.problem)

    def rows(self, lines: Iterable[str], findings: Findings) -> Iterator[Row]:
        layout = self.layout
        has_body = layout.has("messages", "text")
        for line, cells in self._data(lines, findings):
            record = dict(zip(layout.names, cells, strict=False)) if has_body else None
            yield layout.row(line, cells, record)

    def records(self, lines: Iterable[str], findings: Findings) -> Records:
        for line, cells in self._data(lines, findings):
            yield line, dict(zip(self.layout.names, cells, strict=False))

    def _data(self, lines: Iterable[str], findings: Findings) -> Iterator[tuple[int, list[str]]]:
        layout = self.layout
        width = max(index for index, name in enumerate(layout.names) if name) + 1
        time_at, output_at = layout.positions.get("time"), layout.positions.get("output", width - 1)
        # Some exports split a time into a column Date and a column Time.
        date_at = layout.position("date") if time_at == layout.position("time") else None
        heading = plain(layout.names[output_at])
        short: tuple[int, str] | None = None
        in_heading = True
        for line, cells in self._split(lines, findings):
            is_usual = len(cells) == width and cells[output_at].isdigit() and cells[0][:1].isdigit()
            if is_usual and date_at is None and not short:
                in_heading = False
                yield line, cells
                continue
            # A full row is data even if it starts like a comment, as a column of prompts may.
            if is_decoration(text := " ".join(cells)) and (
                len(cells) < max(width, 2) or not text.strip()
            ):
                continue
            if short:  # Only the last row may be cut short.
                raise findings.error(*short)
            if cells[0].strip(" :").lower() in _TOTALS:
                findings.skip("of totals", line)
            elif len(cells) < width or any(map(str.strip, cells[len(layout.names) :])):
                cause = f"expected {width} cells as in the header, found {len(cells)}"
                if len(cells) > width:
                    raise findings.error(line, f"{cause}; quote values that hold the separator")
                short = line, cause
            elif in_heading and _are_units(cells):
                findings.skip("of units", line)
                if time_at is not None:
                    layout.time_unit = time_unit_named(cells[time_at]) or layout.time_unit
            elif (
                plain(cells[output_at][:200]) == heading
                and plain(cells[0]) == layout.plain_names[0]
            ):
                findings.skip("repeating the header", line)
            else:
                in_heading = False
                if date_at is not None and time_at is not None:
                    cells[time_at] = f"{cells[date_at]} {cells[time_at]}"
                yield line, cells
        if short:
            findings.skip("cut short at the end of the file", short[0])

    def _split(self, lines: Iterable[str], findings: Findings) -> Iterator[tuple[int, list[str]]]:
        csv.field_size_limit(MAX_LINE_CHARS)  # An unused column may hold whole prompts.
        below = (text + "\n" for text in islice(lines, self.line, None))  # A cell may span lines.
        reader = csv.reader(below, delimiter=self.delimiter, skipinitialspace=True, strict=True)
        line = self.line + 1
        try:
            for cells in reader:
                yield line, cells
                line = self.line + reader.line_num + 1
        except csv.Error as error:
            raise findings.error(line, f"a quotation mark is out of place ({error})") from None


def _main_fields(layout: Layout) -> int:
    return len(layout.positions.keys() & {"time", "prompt", "output", "model", "messages", "text"})


def _cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _are_units(cells: list[str]) -> bool:
    return all(_UNIT.fullmatch(cell.strip()) or time_unit_named(cell) for cell in cells)
