"""A period's latencies by kind of request, and what its requests waited for."""

from collections import defaultdict
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

from loadgen.effect.log import Period
from loadgen.results import Record, Result, summarize
from loadgen.results.summary import distribution, grouped

_SIZES = {  # Each with the tokens below which a request has it.
    "under 256": 256,
    "256 to 1k": 1024,
    "1k to 4k": 4096,
    "4k to 16k": 16_384,
    "16k to 64k": 65_536,
    "over 64k": float("inf"),
}
_MOST_GROUPS = 20
_OTHERS = "(all others)"
_MEASURES = ("requests", "completed", "failed", "errors", "latency", "ttft", "queue")


def breakdown(period: Period) -> dict[str, Any]:
    """Background work is only under its own class: it is meant to wait."""
    records = period.records
    chats = [each for each in records if not each.background]
    sizes = grouped([each for each in chats if not each.error], _size)
    return {
        "observe": period.observing,
        "interactive": _measures(chats),
        "sizes": {name: _measures(sizes[name]) for name in _SIZES if name in sizes},
        "classes": _largest(grouped(records, attrgetter("class_name"))),
        "tenants": _largest(grouped(chats, attrgetter("tenant"))),
        "waits": _waits(period),
    }


def _size(record: Record) -> str:
    tokens = record.prompt_tokens + record.output_tokens
    return next(name for name, below in _SIZES.items() if tokens < below)


def _largest(groups: dict[str, list[Record]]) -> dict[str, Any]:
    names = sorted(groups, key=lambda name: -len(groups[name]))
    shown = {name: groups[name] for name in names[:_MOST_GROUPS]}
    if rest := [record for name in names[_MOST_GROUPS:] for record in groups[name]]:
        shown[_OTHERS] = rest
    return {name: _measures(records) for name, records in shown.items()}


def _measures(records: Sequence[Record]) -> dict[str, Any]:
    summary = summarize(Result("", {}, list(records)))
    return {name: summary[name] for name in _MEASURES}


def _waits(period: Period) -> dict[str, Any]:
    """Of completed interactive requests, by the cause that took most time first."""
    waits_s: dict[str, list[float]] = defaultdict(list)
    for request in period.requests:
        if (seen := request.observed) and not request.background:
            waits_s[seen.waited_for or "none"].append(seen.queue_s or 0)
    total_s = sum(map(sum, waits_s.values()))
    return {
        cause: {"requests": len(own), "share": sum(own) / (total_s or 1)} | distribution(own)
        for cause, own in sorted(waits_s.items(), key=lambda each: -sum(each[1]))[:_MOST_GROUPS]
    }
