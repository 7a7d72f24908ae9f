"""Keep the rows of a time window, or the first few, in memory for those alone.

A row's place is its time. A turn with no time on a common clock has the place of its session, so
a session is taken from its start and only ever loses its last turns.
"""

from collections.abc import Callable, Iterable, Iterator
from math import inf

from gateway.errors import UserError
from gateway.traces.findings import Findings
from gateway.traces.layout import Row
from gateway.traces.outcomes import is_answered
from gateway.traces.survey import Survey

Window = tuple[float, float | None]
Timed = tuple[Row, int | None]


def select(
    rows: Iterable[Row],
    is_usable: Callable[[Row], bool],
    survey: Survey,
    findings: Findings,
    window_s: Window | None,
    limit: int | None,
) -> Iterator[Timed]:
    clock = survey.clock
    is_by_time = clock.is_timed and survey.has_common_clock
    start, end = _bounds_ns(window_s, survey, findings) if window_s else (-inf, inf)
    follows_sessions = survey.has_untimed_turns or not survey.has_common_clock
    session_places: dict[str, int] = {}
    kept: list[tuple[int, int, Timed]] = []

    for order, row in enumerate(rows):
        try:
            time_ns = _time_ns(row, survey) if clock.is_timed else None
            session = (
                str(row.values["session"]) if follows_sessions and "session" in row.values else ""
            )
            if not is_by_time:
                place: int | None = session_places.get(session, order)
            else:
                place = session_places.get(session) if time_ns is None else time_ns - clock.first_ns
            if place is not None and not start <= place < end:
                if place >= end + clock.lateness_ns and not follows_sessions and is_answered(row):
                    break  # The survey saw no later answer that arrived in time.
                continue
            if not is_usable(row):
                if session and place is not None:  # Later turns may have no time but this.
                    session_places[session] = place
                continue
        except ValueError as error:
            raise findings.error(row.line, error) from None
        if place is None:
            if start == -inf and end == inf:  # Otherwise its session was not chosen.
                findings.skip("with no time", row.line)
            continue
        if session:
            session_places[session] = place
        if not limit:
            yield row, time_ns
            continue
        kept.append((place, order, (row, time_ns)))
        if len(kept) == 2 * limit:
            kept = sorted(kept)[:limit]
            end = kept[-1][0]  # A later row with the same place comes after all of these.
            session_places = {name: at for name, at in session_places.items() if at < end}
    if limit and 0 < len(kept) < limit:
        findings.assume(f"--requests is {limit:,}, but there are only {len(kept):,}")
    yield from (timed for _, _, timed in sorted(kept)[:limit])


def _time_ns(row: Row, survey: Survey) -> int | None:
    """The survey has refused any bad time on a row that is used."""
    try:
        return survey.times.nanoseconds(row.values["time"]) if "time" in row.values else None
    except ValueError:
        return None


def _bounds_ns(window_s: Window, survey: Survey, findings: Findings) -> tuple[float, float]:
    if not survey.has_common_clock or survey.clock.last_ns == survey.clock.first_ns:
        lack = (
            "spread of arrival times" if survey.has_common_clock else "clock common to its sessions"
        )
        raise UserError(
            f"{findings.path} has no {lack} for --time-window; use --requests and --rate"
        )
    start_ns, end_ns = (round(min(each * 1e9, 1e30)) for each in (window_s[0], window_s[1] or inf))
    return start_ns, end_ns
