"""The notes on a file, and helpers for values as files spell them."""

from pathlib import Path
from typing import Any

import orjson

from gateway.errors import UserError

_BLANKS = frozenset({"", "-", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "{}", "[]", "\\n"})


class UndecidedError(ValueError):
    """A value with two readings, which another row may yet settle."""


class Findings:
    """The notes on one file. Reasons are fixed phrases, so their number is bounded."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.place = "line"  # What the numbers of rows count.
        self.skipped_rows = 0
        self._caveat = ""
        self._assumptions: dict[str, None] = {}
        self._counts: dict[tuple[str, str], tuple[int, int]] = {}

    def assume(self, note: str) -> None:
        self._assumptions[note] = None

    def doubt(self, note: str) -> None:
        """An assumption that could be the cause of any later error."""
        self.assume(note)
        self._caveat = f"; {note}"

    def count(self, verb: str, reason: str, line: int, rows: int = 1) -> None:
        so_far, first_line = self._counts.get((verb, reason), (0, line))
        self._counts[verb, reason] = so_far + rows, min(first_line, line)

    def skip(self, reason: str, line: int, rows: int = 1) -> None:
        self.skipped_rows += rows
        self.count("skipped", reason, line, rows)

    def error(self, line: int, cause: object, place: str = "") -> UserError:
        return UserError(f"{self.path}, {place or self.place} {line}: {cause}{self._caveat}")

    def notes(self) -> list[str]:
        counted = [
            f"{verb} 1 row {reason} ({self.place} {line})"
            if rows == 1
            else f"{verb} {rows:,} rows {reason} (the first is {self.place} {line})"
            for (verb, reason), (rows, line) in self._counts.items()
        ]
        return [*self._assumptions, *counted]


def is_blank(value: object) -> bool:
    if type(value) is str:
        return len(value) < 40 and value.strip().lower() in _BLANKS
    return value is None or value != value or value == []


def is_decoration(line: str) -> bool:
    """An empty line, a comment, a code fence or DOS's end-of-file mark."""
    text = line.strip(" \t\xa0\ufeff\x1a")
    return not text or text.startswith(("# ", "//", "```"))


def unpacked(value: Any) -> Any:
    """A list or a number that was saved as text, as in a table; anything else as it is."""
    try:
        return orjson.loads(value) if isinstance(value, str) else value
    except orjson.JSONDecodeError:
        return value


def quoted(value: object, most_chars: int = 40) -> str:
    """A user's value for a message: short, and with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= most_chars else text[:most_chars] + "...")
