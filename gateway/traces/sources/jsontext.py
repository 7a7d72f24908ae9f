"""The records of JSON text: one on each line, or laid out freely, as in an array."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import orjson

from gateway.traces.findings import Findings, is_decoration

MAX_RECORD_CHARS = 256_000_000

Records = Iterator[tuple[int, dict[str, Any]]]

_BETWEEN_RECORDS = re.compile(r"(?:[\s,\[\]\ufeff\x1a]+|(?:```|//|# ).*\n)*")
# JSON that merely stops fails in a string that is still open, or in its last few characters.
_LAST_TOKEN = re.compile(r"[^\]}]{0,16}")
_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")
_DECODER = json.JSONDecoder()


def line_records(lines: Iterable[str], findings: Findings) -> Records:
    broken: tuple[int, ValueError] | None = None
    is_log = False  # A gateway that is killed leaves half a line, and the next run appends.
    for line, text in enumerate(lines, 1):
        if not text.startswith("{") and is_decoration(text):
            continue
        try:
            record = record_in(text)
        except ValueError as error:
            if is_log or not text.lstrip().startswith("{"):
                findings.skip("without a whole JSON object", line)
            elif broken or (text.count("{") == text.count("}") and text.endswith("}")):
                raise findings.error(*(broken or (line, error))) from None
            else:
                broken = line, error
            continue
        is_log = is_log or ("outcome" in record and "arrived_at" in record)
        if broken:  # Otherwise only the last line may be cut short.
            if not is_log:
                raise findings.error(*broken)
            findings.skip("without a whole JSON object", broken[0])
            broken = None
        yield line, record
    if broken:
        findings.skip("cut short or not JSON at the end of the file", broken[0])


def record_in(text: str) -> dict[str, Any]:
    start = text.find("{")  # Log collectors put a time or a container's name in front.
    if start < 0:
        raise ValueError("not a JSON object")
    text = text[start:].rstrip(", \x1a\0")
    record: dict[str, Any]
    try:
        record = orjson.loads(text)
    except orjson.JSONDecodeError as error:
        try:
            record = _repaired(json.loads(text))  # Python writes NaN, which JSON lacks.
        except (ValueError, RecursionError):
            cause = f"not valid JSON: {error.msg} at column {start + error.colno}"
            raise ValueError(cause) from None
    return record


def free_records(pieces: Iterator[str], findings: Findings) -> Records:
    """Objects one after another, in arrays or not. Only one is in memory at a time."""
    text, at, lines_before, number, has_ended = "", 0, 0, 0, False
    while True:
        between = _BETWEEN_RECORDS.match(text, at)
        at = between.end() if between else at
        try:
            record, end = _DECODER.raw_decode(text, at)
        except (ValueError, RecursionError) as error:
            position = getattr(error, "pos", at)
            stops = str(error).startswith("Unterminated") or _LAST_TOKEN.fullmatch(text, position)
            if has_ended and at == len(text):
                return
            if has_ended and stops and number:
                findings.skip("cut short at the end of the file", number + 1)
                return
            if has_ended or not stops or len(text) - at > MAX_RECORD_CHARS:
                if not stops:
                    cause = f"not valid JSON: {getattr(error, 'msg', 'too deep or too long')}"
                elif has_ended:
                    cause = "the JSON is cut short"
                else:
                    cause = f"one object has over {MAX_RECORD_CHARS:,} characters"
                line = lines_before + text.count("\n", 0, position) + 1
                raise findings.error(line, cause, "line") from None
            lines_before += text.count("\n", 0, at)
            text, has_ended = _doubled(text[at:], pieces)
            at = 0
            continue
        number += 1
        if not isinstance(record, dict):
            raise findings.error(number, "not a JSON object")
        yield number, _repaired(record) if _SURROGATE.search(text, at, end) else record
        at = end


def _doubled(text: str, pieces: Iterator[str]) -> tuple[str, bool]:
    """Doubling keeps the attempts at one large object linear in its size."""
    parts, added = [text], 0
    for piece in pieces:
        parts.append(piece)
        added += len(piece)
        if added > len(text):
            return "".join(parts), False
    return "".join(parts), True


def _repaired(record: dict[str, Any]) -> dict[str, Any]:
    """Without the half emoji that JavaScript leaves when it cuts text."""
    return dict(json.loads(json.dumps(record, ensure_ascii=False).encode(errors="replace")))
