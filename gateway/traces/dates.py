"""Find the arrivals of a file that has them under no known name."""

import re
from collections.abc import Iterable

from gateway.traces.fields import may_be_a_duration, plain
from gateway.traces.layout import Row

_DATE_AND_TIME = re.compile(r"(\d{4}[-/]\d\d[-/]\d\d|\d\d?[./]\d\d?[./]\d{4}),?[T ]\d\d?:\d\d")
_UNIX_TIME = re.compile(r"[12]\d{9}(\d{3}){0,3}([.,]\d+)?$")
_NAME_OF_A_TIME = re.compile("time|stamp|epoch|unix|date|start|(ed|t)(at|on)$|ts$")
_MAX_CHARS = 50


def column_of_dates(head: Iterable[Row]) -> str | None:
    """The first that holds a date in each row, and not always the same. An end is a last resort."""
    dates: dict[str, set[str]] | None = None
    ends: set[str] = set()
    for row in head:
        layout = row.layout
        if layout.problem:
            continue
        if layout.has("time") and not may_be_a_duration(layout.name_of("time")):
            return None
        cells = zip(layout.names, map(str, row.cells), strict=False)
        found = {name: {cell} for name, cell in cells if _is_date(name, cell)}
        if layout.name_of("time") in found or ":" in str(row.values.get("time")):
            return None
        if dates is not None:
            found = {name: found[name] | dates[name] for name in found if name in dates}
        dates = found
        ends |= {layout.name_of("first_token_at"), layout.name_of("end_at")}
    varied = (name for name, values in (dates or {}).items() if len(values) > 1)
    return min(varied, key=ends.__contains__, default=None)


def _is_date(name: str, cell: str) -> bool:
    if len(cell) > _MAX_CHARS:
        return False
    return bool(
        _DATE_AND_TIME.match(cell)
        or (_UNIX_TIME.match(cell) and _NAME_OF_A_TIME.search(plain(name)))
    )
