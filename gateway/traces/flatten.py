"""A nested record as one level of dotted keys, such as `usage.prompt_tokens`."""

from typing import Any

from gateway.traces.fields import WRAPPERS, plain, time_unit_named
from gateway.traces.findings import unpacked

_MAX_DEPTH = 6
_MEASURE = {"value", "unit"}  # As AIPerf exports each of its metrics.
_FIRST_WILL_DO = ("choices", "timing_events", "references")
# These hold counts and names of something other than the request.
_ASIDES = frozenset({"toolUseResult", "model_map_information", "response_format", "estimate"})


def flatten(record: dict[str, Any]) -> dict[str, Any]:
    """Nulls are left out, so that another name for the field may stand in."""
    flat: dict[str, Any] = {}
    _add(flat, record, "", _MAX_DEPTH)
    return flat


def _add(flat: dict[str, Any], record: dict[str, Any], prefix: str, depth: int) -> None:
    for key, value in record.items():
        kind = type(value)
        if kind is str and value.startswith("{") and plain(key) in WRAPPERS:
            value = unpacked(value)
        elif kind is list and value and type(value[0]) is dict:
            value = value[0] if key in _FIRST_WILL_DO else _attributes(value)
        if type(value) is dict and value.keys() == _MEASURE:
            unit = time_unit_named(str(value["unit"]))
            key, value = f"{key}_{unit}" if unit else key, value["value"]
        if type(value) is dict:
            if depth and key not in _ASIDES:
                _add(flat, value, f"{prefix}{key}.", depth - 1)
        elif value is not None and value != "":
            flat[prefix + key] = value


def _attributes(pairs: list[Any]) -> Any:
    """Spans list their attributes as keys and values, and OTLP wraps each value in its type."""
    if not all(type(pair) is dict and "key" in pair and "value" in pair for pair in pairs):
        return pairs
    return {str(pair["key"]): _untyped(pair["value"]) for pair in pairs}


def _untyped(value: Any) -> Any:
    for _ in range(_MAX_DEPTH):  # Of an array, such as the finish reasons, the first will do.
        if type(value) is dict and len(value) == 1:
            (value,) = value.values()
        elif type(value) is list and value:
            value = value[0]
    return value


def reach(value: Any, path: str) -> Any:
    """What a dotted path leads to, through lists and through JSON that was saved as text."""
    for key in path.split("."):
        value = unpacked(value)
        if isinstance(value, list) and key.isdecimal() and len(key) < 9 and int(key) < len(value):
            value = value[int(key)]
        elif isinstance(value, dict):
            value = value.get(key)
        else:
            return None
    return unpacked(value) if isinstance(value, str) and value.startswith("{") else value


def objects(record: dict[str, Any], path: str) -> list[dict[str, Any]]:
    value = unpacked(reach(record, path))
    return [each for each in value if isinstance(each, dict)] if isinstance(value, list) else []
