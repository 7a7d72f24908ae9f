"""Find the requests in a record of no known format that is a whole collection of them."""

import re
from collections.abc import Iterable
from typing import Any

from gateway.traces.fields import SETTINGS, field_named, plain
from gateway.traces.flatten import flatten
from gateway.traces.layout import Row

Record = dict[str, Any]

# Lengths beside a list with such a name are its totals, or the settings of its run.
_OF_REQUESTS = re.compile("requests|results|records|responses|calls|spans|observations|child|runs")


def collection_in(row: Row) -> Iterable[Record] | None:
    record, output = row.record or {}, row.values.get("output")
    if output is None or type(output) is list:
        return _by_column(record) or (_listed(row) if row.layout.problem else None)
    by_id = _by_id(record) if row.layout.name_of("output").count(".") else None
    return by_id or (_listed(row) if list in map(type, row.cells) else None)


def _by_column(record: Record) -> Iterable[Record] | None:
    """As pandas writes a table: lists, objects by row number, or `columns` and `data`."""
    names, data = record.get("columns"), record.get("data")
    if type(names) is list and type(data) is list and all(type(each) is list for each in data):
        return (dict(zip(map(str, names), each, strict=False)) for each in data)
    columns = {
        name: dict(enumerate(cells)) if type(cells) is list else cells
        for name, cells in record.items()
        if type(cells) in (list, dict)
    }
    outputs = next(filter(_is_output, columns), None)
    if not outputs or not all(str(at).isdecimal() for at in columns[outputs]):
        return None
    return ({name: cells.get(at) for name, cells in columns.items()} for at in columns[outputs])


def _listed(row: Row) -> list[Record] | None:
    for name, cell in zip(row.layout.names, row.cells, strict=True):
        if type(cell) is list and (row.layout.problem or _OF_REQUESTS.search(name)):
            is_setting = not SETTINGS.isdisjoint(map(plain, name.split(".")))
            if not is_setting and _are_requests(cell):
                return cell
    return None


def _by_id(record: Record) -> list[Record] | None:
    """An object whose values are requests of one shape."""
    if len(record) < 2 or not all(type(each) is dict for each in record.values()):
        return None
    entries = list(record.values())
    is_like = all(entries[0].keys() == each.keys() for each in entries[:3])
    return entries if is_like and all(_are_requests([each]) for each in entries[:3]) else None


def _are_requests(items: list[Any]) -> bool:
    return all(type(each) is dict for each in items) and any(
        _is_output(name) for each in items[:100] for name in flatten(each)
    )


def _is_output(name: str) -> bool:
    known = field_named(name)
    return known is not None and known[0] == "output"
