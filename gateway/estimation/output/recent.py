"""Bounds a dict by recent use. Unlike an OrderedDict, it stays quick to copy."""

from itertools import islice
from typing import Any


def drop_oldest(table: dict[int, Any], capacity: int) -> None:
    """Make room in a table whose entries are popped and put back whenever they are updated."""
    if len(table) > capacity:
        for key in list(islice(table, capacity // 16)):
            del table[key]
