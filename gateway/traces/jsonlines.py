"""Rows of a JSON Lines file, the gateway's request log among them."""

from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import chain
from typing import Any

import orjson

from gateway.traces.formats import FIELDS, Layout
from gateway.traces.rows import Findings, Row, is_decoration, quoted, unpacked

_LOG_VERSION = 1


class JsonLines:
    """A line taken as the first record. Raises ValueError if it holds no JSON object."""

    kind = "jsonl"
    time_unit = None

    def __init__(self, first: str, mapping: Mapping[str, str]) -> None:
        self._first = first
        self._layout_of = lru_cache(maxsize=64)(lambda keys: Layout(keys, mapping))
        self.layout: Layout = self._layout_of(tuple(_record(first)))

    def rows(self, lines: Iterable[str], first_line: int, findings: Findings) -> Iterator[Row]:
        is_log = self.layout.is_gateway_log
        broken: tuple[int, ValueError] | None = None
        for line, text in enumerate(chain([self._first], lines), first_line):
            if is_decoration(text):
                continue
            if broken:  # Only the last line may be cut short.
                raise findings.error(*broken)
            try:
                record = _record(text)
            except ValueError as error:
                if is_log:
                    findings.skip("without a whole request record", line)
                elif text.count("{") == text.count("}") and text.endswith("}"):
                    raise findings.error(line, error) from None
                else:
                    broken = line, error
                continue
            layout, values = self._layout_of(tuple(record)), list(record.values())
            if is_log and not _is_completed(layout, values, line, findings):
                continue
            positions = map(layout.positions.get, FIELDS)
            yield Row(line, *[None if at is None else values[at] for at in positions])
        if broken:
            findings.skip("cut short or not JSON at the end of the file", broken[0])


def _record(text: str) -> dict[str, Any]:
    start = text.find("{")  # Log collectors put a time or a container's name in front.
    if start < 0 or text[:start].strip() == "[":
        raise ValueError("not a JSON object")
    try:
        record: dict[str, Any] = orjson.loads(text[start:].rstrip(", \x1a"))
    except orjson.JSONDecodeError as error:
        raise ValueError(f"not valid JSON: {error.msg} at column {start + error.colno}") from None
    return record


def _is_completed(layout: Layout, values: list[Any], line: int, findings: Findings) -> bool:
    version_at, outcome_at = layout.position("version"), layout.position("outcome")
    if version_at is None or outcome_at is None:
        findings.skip("without a whole request record", line)
        return False
    if unpacked(values[version_at]) != _LOG_VERSION:
        found = quoted(values[version_at])
        raise findings.error(
            line, f"request log version {found}, but this release reads {_LOG_VERSION}; upgrade it"
        )
    if values[outcome_at] != "completed":
        findings.skip("whose request did not complete", line)
        return False
    return True
