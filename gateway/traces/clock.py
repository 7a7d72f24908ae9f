"""What all of a file's times show: their unit, their order, and whether sessions share a clock."""

from gateway.errors import UserError
from gateway.traces.fields import may_be_a_duration
from gateway.traces.findings import Findings, quoted
from gateway.traces.formats import AIPERF, AZURE, BAILIAN, MOONCAKE, MOONCAKE_OR_BAILIAN, Format
from gateway.traces.layout import Layout, Row
from gateway.traces.times import NS_PER_UNIT, Times

_UNIX_S = (10**9, 10**10)  # From 2001 on, so Unix time shows its unit by its size.
_LONGEST_TRACE_S = 10 * 365 * 86_400
_SESSIONS_WATCHED = 10_000


class Clock:
    """Sees numeric times as seconds, until `settle` gives them their unit."""

    def __init__(self, times: Times) -> None:
        self._times = times
        self._layout: Layout | None = None
        self._earliest: object = None
        self._latest: object = None
        self._previous_ns = self._rises = self._falls = 0
        self._session_starts_ns: dict[str, int] = {}
        self.first_ns = self.last_ns = 0
        self.lateness_ns = 0  # The most by which a row is earlier than one above it.

    @property
    def is_timed(self) -> bool:
        return self._layout is not None

    @property
    def sessions_start_at_zero(self) -> bool:
        return len(self._session_starts_ns) > 1 and not any(self._session_starts_ns.values())

    def see(self, row: Row) -> None:
        value = row.values["time"]
        time_ns = self._times.nanoseconds(value)
        if not self._layout:
            self._layout, self._earliest = row.layout, value
            self.first_ns = self.last_ns = self._previous_ns = time_ns
        if time_ns >= self.last_ns:
            self.last_ns, self._latest = time_ns, value
        else:
            self.lateness_ns = max(self.lateness_ns, self.last_ns - time_ns)
            if time_ns < self.first_ns:
                self.first_ns, self._earliest = time_ns, value
        self._rises += time_ns > self._previous_ns
        self._falls += time_ns < self._previous_ns
        self._previous_ns = time_ns
        if "session" in row.values:
            starts_ns, session = self._session_starts_ns, str(row.values["session"])
            if session in starts_ns or len(starts_ns) < _SESSIONS_WATCHED:
                starts_ns[session] = min(starts_ns.get(session, time_ns), time_ns)

    def settle(self, format: Format, unit: str | None, is_chosen: bool, findings: Findings) -> None:
        """`is_chosen`: the user named the column."""
        if not self._layout or not self._times.are_numbers:
            return
        name, unix_unit = self._layout.name_of("time"), self._unix_unit()
        # Arrivals run one way, but for the odd row that was logged late.
        is_shuffled = 4 * min(self._rises, self._falls) > self._rises + self._falls
        is_vague = may_be_a_duration(name) and not (is_chosen or unix_unit)
        if is_vague and is_shuffled and self.first_ns and not self.sessions_start_at_zero:
            raise UserError(
                f"{findings.path}: {quoted(name)} goes up and down, as latencies do; give "
                f"--column time={quoted(name)} if it holds arrivals, or else --column time="
            )
        if is_vague:
            findings.assume(f"{quoted(name)} read as arrivals, not latencies (see --column time=)")
        unit = unit or self._layout.time_unit or unix_unit or self._usual_unit(format, findings)
        self._times.unit = unit
        self.first_ns, self.last_ns = map(self._times.nanoseconds, (self._earliest, self._latest))
        self.lateness_ns = (self.lateness_ns + 1) * NS_PER_UNIT[unit] // 10**9 + 1

    def _unix_unit(self) -> str | None:
        first, last = self.first_ns // 10**9, self.last_ns // 10**9
        for unit in ("s", "ms", "us", "ns"):
            per_s = 10**9 // NS_PER_UNIT[unit]
            if _UNIX_S[0] * per_s <= first and last < _UNIX_S[1] * per_s:
                return unit
        return None

    def _usual_unit(self, format: Format, findings: Findings) -> str:
        unit = format.time_unit or "s"
        if format is MOONCAKE_OR_BAILIAN:
            doubt = (
                "with no hash_ids or chat_id, this may be Mooncake or Bailian; "
                "give --time-unit ms for the first or --time-unit s for the second"
            )
        elif format is AZURE and 40_000 < self.first_ns / 10**9 < 60_000:
            doubt = "the times look like a spreadsheet's dates; give --time-unit day or s"
        elif (self.last_ns - self.first_ns) * NS_PER_UNIT[unit] > _LONGEST_TRACE_S * 10**18:
            doubt = (
                f"the times run from {quoted(self._earliest)} to {quoted(self._latest)}, over ten "
                f"years if read as {unit}; give --time-unit ns, us or ms, or mend the rows "
                "that use another unit"
            )
        else:
            if not format.time_unit:
                findings.assume("times have no unit: read as seconds (see --time-unit)")
            elif format in (MOONCAKE, BAILIAN, AIPERF):  # These share their names.
                findings.assume(f"times read as {unit}, as in {format.name} (see --time-unit)")
            return unit
        raise UserError(f"{findings.path}: {doubt}")
