"""A bounded dict that is quick to copy, which an OrderedDict is not."""

from itertools import islice
from typing import TypeVar

_Value = TypeVar("_Value")


def remember(table: dict[int, _Value], key: int, value: _Value, capacity: int) -> None:
    """Store a value as the newest. A full table drops its oldest sixteenth."""
    table.pop(key, None)
    table[key] = value
    if len(table) > capacity:
        for oldest in list(islice(table, capacity // 16)):
            del table[oldest]
