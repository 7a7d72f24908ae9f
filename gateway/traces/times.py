"""Arrival times, as numbers or dates, in whole nanoseconds so that differences are exact.

Only differences matter. So a zone or a day/month order may stay unknown, as long as every row
shares it. The machine's own zone is never used.
"""

import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from dateutil import parser

from gateway.traces.findings import Findings, UndecidedError, quoted
from gateway.traces.numbers import Numbers

NS_PER_UNIT = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1, "day": 86_400 * 10**9}

_EPOCH = datetime(1970, 1, 1)
_ZONED_EPOCH = _EPOCH.replace(tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_CLOCK = re.compile(
    r"(.*?)(?<!\d)(\d{1,2}):([0-5]\d)(?::([0-5]\d|60)(?:[.,:](\d+))?)?(?![\d:])(.*)"
)
_YEAR_LAST = re.compile(r"(?<![\d/.-])(\d\d?)([/.-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)")
# dateutil reads GMT+1 as POSIX does, with the sign reversed, and stops at a zone's long name.
_ZONE_CLUTTER = re.compile(r"(UTC|GMT)(?=[+-])|[(\[].*")
_ZONE_HOURS = (  # Those that daylight saving makes a file mix.
    {"PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "CST": -6, "CDT": -5, "EST": -5, "EDT": -4}
    | {"WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
    | {"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
)
_NUMBER = "a number"
_ZONED, _UNZONED = "a date with a time zone", "a date without a time zone"


class Times:
    def __init__(self, date_order: str | None, numbers: Numbers, findings: Findings) -> None:
        self.unit = "s"  # Of numbers. The survey sets it once it has seen them all.
        self._date_order = date_order
        self._numbers = numbers
        self._findings = findings
        self._kind: str | None = None
        self._days: set[object] = set()  # At most two: enough to know that there are several.
        self._hour_start = lru_cache(maxsize=4096)(self._parse_hour)

    @property
    def are_numbers(self) -> bool:
        return self._kind == _NUMBER

    def settle(self) -> None:
        """Every row has been seen. Within a single day, either order gives the same times."""
        if len(self._days) == 1 and not self._date_order:
            self._date_order = "dmy"

    def nanoseconds(self, value: object) -> int:
        if isinstance(value, str) and ":" in value:
            kind, time_ns = self._date(value.strip())
        elif (number := self._numbers.decimal(value)) is not None:
            if number.adjusted() > 20:
                raise ValueError(f"the time {quoted(value)} is out of range")
            kind, time_ns = _NUMBER, round(number * NS_PER_UNIT[self.unit])
        elif isinstance(value, str) and re.search(r"(?<!\d)(19|20)\d\d", value[:100]):
            kind, time_ns = self._date(value.strip())
        else:
            raise _unreadable(value)
        self._kind = self._kind or kind
        if kind != self._kind:
            raise ValueError(f"the time {quoted(value)} is {kind}, but another is {self._kind}")
        return time_ns

    def _date(self, text: str) -> tuple[str, int]:
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            return self._spelled_date(text)
        self._saw_day(text[:10])
        return _ZONED if moment.tzinfo else _UNZONED, _since_epoch_ns(moment)

    def _spelled_date(self, text: str) -> tuple[str, int]:
        # Spreadsheets leave midnight out.
        match = len(text) <= 100 and _CLOCK.fullmatch(text if ":" in text else f"{text} 0:00")
        if not match:
            raise _unreadable(text)
        day, hour, minute, second, fraction, rest = match.groups()
        if not day and second is None:
            raise ValueError(
                f"the time {quoted(text)} has lost its date and its hour or seconds, as when a "
                "spreadsheet saves it; export it again with the full date and time"
            )
        try:
            kind, hour_ns = self._hour_start(day.rstrip(" T:,@"), hour, rest)
        except (parser.ParserError, ArithmeticError):
            raise _unreadable(text) from None
        seconds = int(minute) * 60 + int(second or 0)
        return kind, hour_ns + seconds * 10**9 + int((fraction or "")[:9].ljust(9, "0"))

    def _parse_hour(self, day: str, hour: str, rest: str) -> tuple[str, int]:
        """dateutil is slow, so it sees each hour once."""
        if match := _YEAR_LAST.search(day):
            day = self._iso_day(match)
        else:
            self._saw_day(day)
        unknown_zones: list[str] = []

        def offset_s(name: str | None, stated_s: int | None) -> int | None:
            if stated_s is None and name in _ZONE_HOURS:
                return _ZONE_HOURS[name] * 3600
            if stated_s is None and name:
                unknown_zones.append(name)
            return stated_s

        text = f"{day} {hour}:00 {_ZONE_CLUTTER.sub('', rest)}"
        moment = parser.parse(text, default=datetime(2000, 1, 1), tzinfos=offset_s)
        kind = _ZONED if moment.tzinfo else _UNZONED
        if unknown_zones:
            kind = f"in the unknown zone {unknown_zones[0]}"
        if not day:
            kind = "a time without a date"
            self._findings.assume("times have no date: read as all on one day")
        return kind, _since_epoch_ns(moment)

    def _iso_day(self, match: re.Match[str]) -> str:
        first, second, year = int(match[1]), int(match[3]), int(match[4])
        self._saw_day((first, second, year))
        if not self._date_order and first != second:
            if first <= 12 and second <= 12 and match[2] != ".":  # Dots always put the day first.
                raise UndecidedError(
                    f"the date {quoted(match[0])} may be day first or month first; "
                    "give --date-order dmy or mdy"
                )
            self._date_order = "mdy" if second > 12 else "dmy"
        month, day = (first, second) if self._date_order == "mdy" else (second, first)
        if month > 12:
            raise ValueError(f"the date {quoted(match[0])} is not in {self._date_order} order")
        return f"{year + 2000 if year < 100 else year}-{month:02}-{day:02}"

    def _saw_day(self, day: object) -> None:
        if len(self._days) < 2:
            self._days.add(day)


def _since_epoch_ns(moment: datetime) -> int:
    return (moment - (_ZONED_EPOCH if moment.tzinfo else _EPOCH)) // _MICROSECOND * 1000


def _unreadable(value: object) -> ValueError:
    return ValueError(f"the time {quoted(value)} is neither a number nor a valid date")
