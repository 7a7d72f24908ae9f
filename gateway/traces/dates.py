"""Find the arrivals of a file that has them under no known name."""

import re
from collections import defaultdict
from collections.abc import Iterable

from gateway.traces.fields import may_be_a_duration, plain
from gateway.traces.findings import is_blank
from gateway.traces.layout import Row

_DATE_AND_TIME = re.compile(r"(\d{4}[-/]\d\d[-/]\d\d|\d\d?[./]\d\d?[./]\d{4}),?[T ]\d\d?:\d\d")
_UNIX_TIME = re.compile(r"[12]\d{9}(\d{3}){0,3}([.,]\d+)?$")
_NAME_OF_A_TIME = re.compile("time|stamp|epoch|unix|date|start|(ed|t)(at|on)$|ts$")
_MAX_CHARS = 50


def column_of_dates(head: Iterable[Row]) -> str | None:
    """The first that holds only dates, and not always the same. An end is a last resort."""
    dates: dict[str, set[str]] = defaultdict(set)
    others: set[str] = set()
    ends: set[str] = set()
    for row in head:
        layout, known = row.layout, row.layout.name_of("time")
        if layout.problem:
            continue
        if known and (not may_be_a_duration(known) or ":" in str(row.values.get("time"))):
            return None
        for name, cell in zip(layout.names, row.cells, strict=False):
            if _is_date(name, str(cell)):
                if name == known:
                    return None
                dates[name].add(str(cell))
            elif not is_blank(cell):
                others.add(name)
        ends |= {layout.name_of("first_token_at"), layout.name_of("end_at")}
    varied = (name for name, values in dates.items() if len(values) > 1 and name not in others)
    return min(varied, key=ends.__contains__, default=None)


def _is_date(name: str, cell: str) -> bool:
    if len(cell) > _MAX_CHARS:
        return False
    return bool(
        _DATE_AND_TIME.match(cell)
        or (_UNIX_TIME.match(cell) and _NAME_OF_A_TIME.search(plain(name)))
    )
