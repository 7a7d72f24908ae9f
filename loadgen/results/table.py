"""Results side by side in the terminal."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from loadgen.results.records import BACKGROUND, Result
from loadgen.results.summary import summarize

# Title, path in the summary, and whether to compare it with the baseline.
_ROWS: list[tuple[str, str, bool]] = [
    ("Completed", "completed", False),
    ("Failed", "failed", False),
    ("Answered in time", "in_time_share", False),
    ("Within goals", "within_goals_share", False),
    ("Latency mean (s)", "latency.mean", True),
    ("Latency p50 (s)", "latency.p50", True),
    ("Latency p95 (s)", "latency.p95", True),
    ("Latency p99 (s)", "latency.p99", True),
    ("Latency max (s)", "latency.max", True),
    ("First token mean (s)", "ttft.mean", True),
    ("First token p99 (s)", "ttft.p99", True),
    ("Queue wait mean (s)", "queue.mean", False),
    ("Session time mean (s)", "session_time.mean", True),
    ("Session time p99 (s)", "session_time.p99", True),
    ("Cache hits", "cache_hit_rate", False),
    ("Drain time (s)", "drain_s", True),
    ("Requests/s", "throughput.requests_per_s", False),
    ("Output tokens/s", "throughput.output_tokens_per_s", False),
]
_CLASS_ROWS: list[tuple[str, str, bool]] = [
    ("completed", "completed", False),
    ("failed", "failed", False),
    ("within goals", "within_goals_share", False),
    ("mean (s)", "latency.mean", True),
    ("p99 (s)", "latency.p99", True),
    ("first token p99 (s)", "ttft.p99", True),
    ("requests/s", "throughput.requests_per_s", False),
]
_SHARES = ("in_time_share", "within_goals_share", "cache_hit_rate")
_MAX_GROUPS_SHOWN = 8


def figure(value: float | None) -> str:
    """At least three significant digits, and never an exponent."""
    if value is None:
        return "-"
    if isinstance(value, int) or not value:
        return f"{value:,.0f}"
    return f"{value:,.{min(6, max(0, 2 - math.floor(math.log10(abs(value)))))}f}"


def percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def change(value: float | None, baseline: float | None) -> str:
    if not value or not baseline:
        return ""
    factor = max(value, baseline) / min(value, baseline)
    if factor < 1.005:
        return "same"
    return f"{factor:.2f}x {'lower' if value < baseline else 'higher'}"


def printable(text: str) -> str:
    """Keep escape sequences and line breaks in someone's text from acting on a terminal."""
    return "".join(each if each.isprintable() else " " for each in text)


def comparison_table(results: Sequence[Result]) -> Table:
    """One column for each result. The first is the baseline of the others."""
    summaries = [_background_apart(each) for each in results]
    table = Table(box=box.SIMPLE_HEAD)
    table.add_column("")
    for place, result in enumerate(results):
        table.add_column(Text(printable(result.label)), justify="right", overflow="fold")
        if place:
            table.add_column("")
    for title, name, values, compared in _rows(summaries):
        if all(each is None for each in values):
            continue
        shown = percent if name in _SHARES else figure
        cells = [Text(shown(values[0]))]
        for value in values[1:]:
            note = change(value, values[0]) if compared else ""
            cells += [Text(shown(value)), Text(note, "green" if "lower" in note else "")]
        table.add_row(Text(title), *cells)
    return table


def _background_apart(result: Result) -> dict[str, Any]:
    """Background work is meant to wait, so its latency would hide that of the rest."""
    summary = summarize(result)
    interactive = [each for each in result.records if not each.background]
    if len(interactive) in (0, len(result.records)):
        return summary
    rest = summarize(replace(result, records=interactive))
    return rest | {"classes": rest["classes"] | {BACKGROUND: summary["classes"][BACKGROUND]}}


def _rows(summaries: Sequence[dict[str, Any]]) -> Iterator[tuple[str, str, list[Any], bool]]:
    sections: list[tuple[str, Sequence[Any], list[tuple[str, str, bool]]]] = [
        ("", summaries, _ROWS)
    ]
    for kind, rows in (("classes", _CLASS_ROWS), ("tenants", [("mean (s)", "latency.mean", True)])):
        groups = summaries[0][kind]
        for group in sorted(groups, key=lambda name: -groups[name]["requests"])[:_MAX_GROUPS_SHOWN]:
            own = [each[kind].get(group) for each in summaries]
            sections.append((f"{printable(group)[:24]}: ", own, rows))
    for heading, own_summaries, rows in sections:
        for title, path, compared in rows:
            outer, _, name = path.rpartition(".")
            values = [each and (each[outer] if outer else each)[name] for each in own_summaries]
            yield heading + title, name, values, compared


def print_results(results: Sequence[Result], stderr: bool = False) -> None:
    """The table, then the conditions it holds under and the causes of any failures."""
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    console.print(comparison_table(results))
    conditions = "; ".join(dict.fromkeys(each.conditions for each in results))
    console.print(f"{conditions.capitalize()}. Times count from the planned arrival.")
    if len({each.background for each in results[0].records}) > 1:
        console.print("Background work is only in its own rows.")
    for result in results:
        if errors := summarize(result)["errors"]:
            causes = ", ".join(f"{count:,} {kind}" for kind, count in errors.items())
            console.print(printable(f"Failed in {result.label}: {causes}"), style="red")
