"""Rows of a delimited table."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping

from gateway.files.reading import MAX_LINE_CHARS
from gateway.traces.formats import FIELDS, Layout, plain, time_unit_named
from gateway.traces.rows import Findings, Row, is_decoration

_DELIMITERS = ",;\t| "
_MAX_HEADER_CHARS = 20_000
_TOTALS = frozenset({"total", "totals", "grand total", "sum", "summe", "gesamt", "average", "mean"})
_UNIT = re.compile(r"|tokens?|count|units?|utc|text|-+|:-+:?|-+:|[(\[]\D*[)\]]", re.IGNORECASE)


class Table:
    """A line taken as a header, split at the delimiter that shows the most fields."""

    kind = "csv"

    def __init__(self, header: str, mapping: Mapping[str, str]) -> None:
        header = header[:_MAX_HEADER_CHARS]
        splits = {
            delimiter: Layout([name.strip() for name in _cells(header, delimiter)], mapping)
            for delimiter in _DELIMITERS
            if delimiter == "," or delimiter in header
        }
        self.delimiter, self.layout = max(
            splits.items(),
            key=lambda split: (len(split[1].positions), split[0] != " ", len(split[1].names)),
        )
        self.time_unit: str | None = None  # From a row of units.

    def rows(self, lines: Iterable[str], header_line: int, findings: Findings) -> Iterator[Row]:
        layout = self.layout
        width = max(index for index, name in enumerate(layout.names) if name) + 1
        positions = [layout.positions.get(field) for field in FIELDS]
        time_at, output_at = layout.positions.get("time"), layout.positions["output"]
        # Some exports split a time into a column Date and a column Time.
        date_at = layout.position("date") if time_at == layout.position("time") else None
        heading = plain(layout.names[output_at])
        short: tuple[int, str] | None = None
        in_heading = True
        for line, cells in self._records(lines, header_line, findings):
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
                    self.time_unit = time_unit_named(cells[time_at])
            elif not cells[output_at].isdigit() and plain(cells[output_at]) == heading:
                findings.skip("repeating the header", line)
            else:
                in_heading = False
                if date_at is not None and time_at is not None:
                    cells[time_at] = f"{cells[date_at]} {cells[time_at]}"
                yield Row(line, *[None if at is None else cells[at] for at in positions])
        if short:
            findings.skip("cut short at the end of the file", short[0])

    def _records(
        self, lines: Iterable[str], header_line: int, findings: Findings
    ) -> Iterator[tuple[int, list[str]]]:
        csv.field_size_limit(MAX_LINE_CHARS)  # An unused column may hold whole prompts.
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True)
        line = header_line + 1
        try:
            for cells in reader:
                yield line, cells
                line = header_line + reader.line_num + 1
        except csv.Error as error:
            raise findings.error(line, f"a quotation mark is out of place ({error})") from None


def _cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _are_units(cells: list[str]) -> bool:
    return all(_UNIT.fullmatch(cell.strip()) or time_unit_named(cell) for cell in cells)
