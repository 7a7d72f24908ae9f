"""Numbers as any locale writes them. One file has one decimal mark, learned from its values."""

import re
import unicodedata
from contextlib import suppress
from decimal import Decimal

from gateway.traces.findings import UndecidedError, quoted

MAX_TOKENS = 10_000_000

_MARKS = {"point": ".", "comma": ","}
_OTHER = {".": ",", ",": "."}
_PLAIN = re.compile(r"[0-9]{1,30}(\.[0-9]{1,30})?")
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_SPELLING = {
    mark: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}([{_OTHER[mark]} '’]\d{{2,3}})*[{_OTHER[mark]} '’]\d{{3}})"
        rf"([{mark}]\d*)?([eE][+-]?\d{{1,3}})?"
    )
    for mark in _OTHER
}
_GROUPING = {mark: str.maketrans(mark, ".", f"{_OTHER[mark]} '’") for mark in _OTHER}


class Numbers:
    def __init__(self, decimal_mark: str | None, *, point_is_usual: bool) -> None:
        """`point_is_usual`: with no sign to the contrary, 1.234 is a fraction."""
        self._mark = _MARKS[decimal_mark] if decimal_mark else None
        self._point_is_usual = point_is_usual
        self._all_seen = False

    def settle(self) -> None:
        """Every row has been seen, so no more evidence will come."""
        self._all_seen = True

    def learn(self, *values: object) -> None:
        for value in values:
            if not self._mark and type(value) is str and not value.isdecimal():
                with suppress(ValueError):
                    self.decimal(value)

    def tokens(self, value: object, what: str, most: int = MAX_TOKENS) -> int:
        number: int | Decimal | None
        if type(value) is int:
            number = value
        elif isinstance(value, str) and value.isdecimal() and len(value) < 20:
            number = int(value)
        else:
            number = self.decimal(value, whole=True)
        if number is None or number < 0 or number != int(number):
            hint = "; check --decimal-mark" if _TWO_READINGS.fullmatch(str(value).strip()) else ""
            raise ValueError(f"{what} {quoted(value)} is not a whole number of tokens{hint}")
        if number > most:
            raise ValueError(f"{what} {quoted(value)} is over the limit of {most:,} tokens")
        return int(number)

    def decimal(self, value: object, *, whole: bool = False) -> Decimal | None:
        """None if the value is no number at all."""
        if type(value) in (int, float, Decimal):
            number = Decimal(str(value))
            return number if number.is_finite() else None
        if not isinstance(value, str) or len(value) > 100:
            return None
        if _PLAIN.fullmatch(value) and (self._mark == "." or "." not in value):
            return Decimal(value)
        text = unicodedata.normalize("NFKC", value).strip().replace("−", "-")
        if self._mark and _is_spelled(text, self._mark):
            return Decimal(text.translate(_GROUPING[self._mark]))
        marks = [mark for mark in _OTHER if _is_spelled(text, mark)]
        if not marks:
            return None
        if self._mark:
            raise ValueError(
                f"{quoted(value)} does not fit the decimal mark {self._mark!r} of this file; "
                "check --decimal-mark"
            )
        if len(marks) == 1:
            self._mark = marks[0]
        elif "." in text or "," in text:
            self._mark = self._choose(text, whole)
        return Decimal(text.translate(_GROUPING[self._mark or "."]))

    def _choose(self, text: str, whole: bool) -> str:
        written = "." if "." in text else ","
        usual = written == "." and self._point_is_usual
        if usual and self._all_seen:
            return "."
        if whole and not usual and not text.endswith("000"):
            return _OTHER[written]  # A count has no fraction, so the mark groups thousands.
        raise UndecidedError(
            f"{quoted(text)} may hold a fraction or thousands; give --decimal-mark point or comma"
        )


def _is_spelled(text: str, mark: str) -> bool:
    return bool(_SPELLING[mark].fullmatch(text)) and text.lstrip("+-.,")[:1].isdecimal()
