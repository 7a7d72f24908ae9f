"""Tell a table from JSON and Parquet, and give its rows as often as they are asked for."""

import io
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from itertools import islice
from typing import Any

import yaml

from gateway.errors import UserError
from gateway.files.reading import read_pieces, split_lines
from gateway.traces.findings import Findings, is_decoration, quoted
from gateway.traces.flatten import flatten, reach
from gateway.traces.formats import Format
from gateway.traces.layout import Layout, Row
from gateway.traces.sources import parquet
from gateway.traces.sources.collections import collection_in
from gateway.traces.sources.documents import Documents
from gateway.traces.sources.jsontext import Records, free_records, line_records, record_in
from gateway.traces.sources.table import Table
from gateway.traces.trace import ReadOptions

MAX_LINES_ABOVE = 2000
_HEAD_CHARS = 1_000_000  # Keeps the refusal of a file with no header quick.
_HEAD_ROWS = 100
_MAX_DEPTH = 8
_YAML_START = re.compile(r"(---\s+)?(benchmarks|metadata|args|config):\s*\n\s*(- )?\w+:")
_ARRAY_START = re.compile(r"\s*\[\s*($|\]\s*$|[\[{])")
_NUMBER = re.compile(r'[\s"]*[-+]?\d[\d\s.,:/+TZ"-]*')
_OBJECT_START = re.compile(r'\s*\{\s*($|")')
_JSON_KEY = re.compile(r'\{\s*"[^"]*"\s*:')
_LEGACY_NOTE = "the file is not UTF-8: read as Windows-1252 (see --encoding)"


class Source:
    def __init__(self, file: io.BufferedReader, options: ReadOptions, findings: Findings) -> None:
        self._file = file
        self._options = options
        self._findings = findings
        self.table: Table | None = None
        self.remap(options.columns)
        self.kind = "parquet" if file.peek(4)[:4] == parquet.SIGNATURE else self._kind_of_text()
        findings.place = {"parquet": "row", "json": "record", "yaml": "record"}.get(
            self.kind, "line"
        )

    def remap(self, columns: Mapping[str, str]) -> None:
        self._layout_of = lru_cache(maxsize=512)(partial(Layout, mapping=columns))
        terms = (term.strip() for name in columns.values() for term in name.split("+"))
        self._paths = [term for term in terms if "." in term]
        if self.table:
            self.table.layout = self._layout_of(tuple(self.table.layout.names))

    def head(self) -> Iterator[Row]:
        with suppress(UserError):  # Whoever reads all the rows reports it.
            yield from islice(self.rows(Findings(self._findings.path)), _HEAD_ROWS)

    def rows(self, findings: Findings) -> Iterator[Row]:
        findings.place = self._findings.place
        if self.kind == "parquet":
            return self._flat(parquet.parquet_records(self._file, findings), findings)
        if self.kind == "json":
            return self._flat(free_records(self._pieces(), findings), findings)
        if self.kind == "yaml":
            return self._flat(iter([(1, self._yaml)]), findings)
        lines = split_lines(findings.path, self._pieces())
        if not self.table:
            return self._flat(line_records(lines, findings), findings)
        if self.table.is_nested:
            return self._flat(self.table.records(lines, findings), findings)
        return self.table.rows(lines, findings)

    @cached_property
    def _yaml(self) -> dict[str, Any]:
        """guidellm can write its report so. Parsing is slow, so all passes share one."""
        try:
            loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
            return dict(yaml.load("".join(self._pieces()), loader))
        except (yaml.YAMLError, ValueError, RecursionError) as error:
            cause = quoted(" ".join(str(error).split()), 200)
            raise UserError(f"{self._findings.path}: not valid YAML: {cause}") from None

    def _pieces(self) -> Iterator[str]:
        note = partial(self._findings.doubt, _LEGACY_NOTE)
        return read_pieces(self._findings.path, self._options.encoding, note, self._file)

    def _flat(self, records: Records, findings: Findings) -> Iterator[Row]:
        documents = Documents(findings)
        for line, whole in records:
            try:
                for origin, record in documents.parts(whole):
                    yield from self._rows_in(line, record, origin)
            except ValueError as error:
                raise findings.error(line, error) from None

    def _rows_in(
        self, line: int, record: dict[str, Any], origin: Format | None, depth: int = 0
    ) -> Iterator[Row]:
        row = self._row(line, record, origin)
        if not origin and depth < _MAX_DEPTH and (inner := collection_in(row)):
            for each in inner:
                yield from self._rows_in(line, each, None, depth + 1)
        else:
            yield row

    def _row(self, line: int, record: dict[str, Any], origin: Format | None) -> Row:
        flat = flatten(record)
        for path in self._paths:
            if path not in flat and (value := reach(record, path)) is not None:
                flat[path] = value
        return self._layout_of(tuple(flat), origin=origin).row(line, list(flat.values()), record)

    def _kind_of_text(self) -> str:
        """Looks below any title or log noise for the first header or JSON."""
        head = ""
        for piece in self._pieces():
            head += piece
            if len(head) > _HEAD_CHARS:
                break
        if _YAML_START.match(head):
            return "yaml"
        lines = head.split("\n", MAX_LINES_ABOVE)[:MAX_LINES_ABOVE]
        tables: list[Table] = []
        for line, text in enumerate(lines, 1):
            if is_decoration(text) and not text.startswith("# "):
                continue
            is_first = all(table.is_comment for table in tables)
            if is_first and (_ARRAY_START.match(text) or _opens_object(text, lines[line:])):
                return "json"
            if "{" in text and any(table.is_nested for table in tables):
                break
            if text.lstrip().startswith("{") or _JSON_KEY.search(text):
                return "jsonl"
            tables.append(Table(text, line, self._options.columns))
            if tables[-1].is_header:
                return self._take(tables[-1], tables)
        candidates = [table for table in tables if not table.is_comment]
        if not candidates:
            raise UserError(f"{self._findings.path}: no data in it")
        if totals := next((table for table in candidates if table.layout.summary), None):
            raise self._findings.error(totals.line, totals.layout.summary)
        likeliest = max(candidates, key=lambda table: table.likeness)
        if likeliest.is_nested:  # Its lengths may be in cells of JSON.
            return self._take(likeliest, tables)
        raise self._findings.error(likeliest.line, _no_header(likeliest, lines))

    def _take(self, header: Table, tables: list[Table]) -> str:
        above = [each.line for each in tables if each.line < header.line and not each.is_comment]
        if above:
            self._findings.skip("above the data", above[0], len(above))
        self.table = header
        return "csv"


def _no_header(likeliest: Table, lines: list[str]) -> str:
    """Advises --column only where there are columns with names."""
    names, below = likeliest.layout.names, lines[likeliest.line :]
    if 2 * sum(bool(_NUMBER.fullmatch(name)) for name in names) >= len(names):
        return "no header; put one above the rows, such as arrived_at,prompt_tokens,output_tokens"
    if len(names) == 1 and not any(map(_NUMBER.fullmatch, below)):
        return f"{quoted(names[0], 80)} is neither a table's header nor JSON"
    return likeliest.layout.problem or "not a header"


def _opens_object(text: str, later: list[str]) -> bool:
    """An object that goes on past its line or past the head, not a broken line of JSON Lines."""
    if not _OBJECT_START.match(text):
        return False
    try:
        record_in(text)
    except ValueError:
        following = next(islice(filter(str.strip, later), 1), "")
        return not following.startswith("{") or text.rstrip().endswith("[")
    return False
