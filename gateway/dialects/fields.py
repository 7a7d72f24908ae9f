"""Reads JSON bodies, and the fields that several APIs share.

Only shapes that no engine takes are refused; the engine judges everything else.
"""

import json
from typing import Any

import orjson

from gateway.dialects.values import CONTAINER_VALUES, MAX_VALUES, values_over

_MAX_COUNT = 10**9  # Keeps absurd numbers out of the arithmetic.


class BadRequest(Exception):
    def __init__(self, message: str, param: str | None = None) -> None:
        super().__init__(message)
        self.param = param


class TooManyValues(BadRequest):
    def __init__(self, limit: int) -> None:
        super().__init__(
            f"The body has over {limit} JSON keys and values, "
            f"where an object or a list counts as {CONTAINER_VALUES}."
        )


def parse_body(raw: bytes, max_values: int | None = MAX_VALUES) -> dict[str, Any]:
    if max_values and values_over(raw, max_values):
        raise TooManyValues(max_values)
    try:
        body = _loads(raw)
    except (ValueError, RecursionError) as error:
        raise BadRequest(f"The body is not valid JSON: {error}") from None
    if not isinstance(body, dict):
        raise BadRequest("The body must be a JSON object.")
    return body


def _loads(raw: bytes) -> Any:
    try:
        return orjson.loads(raw)
    except orjson.JSONDecodeError as error:
        if "surrogate" not in error.msg and not raw.startswith(b"\xef\xbb\xbf"):
            raise
    # Engines accept a byte-order mark, and the half emoji that JavaScript leaves when it cuts text.
    repaired = json.dumps(json.loads(raw), ensure_ascii=False).encode(errors="replace")
    return orjson.loads(repaired)


def read_model(body: dict[str, Any]) -> str | None:
    model = body.get("model")
    if model is not None and not isinstance(model, str):
        raise BadRequest("`model` must be a string.", "model")
    return model or None


def read_count(body: dict[str, Any], *keys: str) -> int | None:
    """The first of `keys` that is positive. llama.cpp takes -1 for "no limit"."""
    for key in keys:
        value = body.get(key)
        if value is None:
            continue
        try:
            number = float(value)
        except (TypeError, ValueError, OverflowError):
            number = 0.5
        if not number.is_integer():
            raise BadRequest(f"`{key}` must be a whole number.", key)
        if number > 0:
            return min(int(number), _MAX_COUNT)
    return None


def read_limit(body: dict[str, Any], *keys: str) -> int | None:
    """The most output that any engine would allow. On llama.cpp two more keys take precedence."""
    limit = read_count(body, *keys)
    for key in ("n_predict", "max_completion_tokens"):
        if limit and body.get(key) is not None:
            other = read_count(body, key)
            limit = other and max(limit, other)
    return limit


def read_choices(body: dict[str, Any]) -> int:
    choices = read_count(body, "n")
    if choices is None and body.get("n") is not None:
        raise BadRequest("`n` must be at least 1.", "n")
    return max(choices or 1, read_count(body, "best_of", "n_cmpl") or 1)


def as_text(value: Any, param: str) -> str:
    return as_json(value, param).decode()


def as_json(value: Any, param: str) -> bytes:
    try:
        return orjson.dumps(value)
    except orjson.JSONEncodeError:
        raise BadRequest(f"`{param}` is nested too deeply.", param) from None


def mapping(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def positive(value: Any) -> int | None:
    try:
        return int(value) if value and 0 < int(value) < 1 << 40 else None
    except (TypeError, ValueError):
        return None
