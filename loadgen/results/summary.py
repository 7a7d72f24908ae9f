"""The measures of a result, and their formulas."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from loadgen.results.records import DEFAULT_CLASS, Record, Result

FORMULAS = {
    "Latency": "end of the answer − planned arrival, over completed requests",
    "Time to first token": "first generated token − planned arrival; streamed requests only",
    "Time per output token": "(end of the answer − first token) / (output tokens − 1)",
    "Queue wait": "time in the gateway's backlog, as the gateway reports it",
    "Failed": "requests that did not complete; they are in no latency figure",
    "Drain time": "end of the last request − first planned arrival",
    "Throughput": "completed requests, or their output tokens, / drain time",
    "Offered rate": "(starts − 1) / (last start − first start), of sessions and lone requests",
    "Session time": "end of the last answer − arrival of the first turn, over completed sessions",
    "Cache hits": "cached prompt tokens / prompt tokens, where the engine's usage gives them",
    "In time": "requests completed within their deadline / requests that have one",
    "Within goals": "interactive requests completed within both goals / interactive requests; "
    "for an unstreamed one, latency within the first token's goal plus each later token's",
    "Percentiles": "linear interpolation between the two nearest ranks",
}


def summarize(result: Result) -> dict[str, Any]:
    """Times are in seconds. A measure that no request supplies is None."""
    records = result.records
    tenants = grouped(records, attrgetter("tenant"))
    classes = grouped(records, attrgetter("class_name"))
    if classes.keys() == {DEFAULT_CLASS}:
        classes = {}
    return _measures(records, result) | {
        "tenants": {name: _measures(own, result) for name, own in tenants.items()},
        "classes": {name: _measures(own, result) for name, own in classes.items()},
    }


def grouped(records: Sequence[Record], key: Callable[[Record], Any]) -> dict[Any, list[Record]]:
    """In order of their keys, leaving out those that have none."""
    groups: dict[Any, list[Record]] = defaultdict(list)
    for record in records:
        if name := key(record):
            groups[name].append(record)
    return dict(sorted(groups.items()))


def _measures(records: Sequence[Record], result: Result) -> dict[str, Any]:
    sessions = by_session(records)
    done = [each for each in records if each.latency_s is not None]
    errors = Counter(each.error or "unfinished" for each in records if each.latency_s is None)
    drain_s = _drain_s(records)
    output_tokens = sum(each.produced_tokens for each in done)
    return {
        "requests": len(records),
        "completed": len(done),
        "failed": len(records) - len(done),
        "errors": dict(errors.most_common()),
        "latency": distribution([each.latency_s for each in done]),
        "ttft": distribution([_since_arrival(each, each.first_token_s) for each in done]),
        "tpot": distribution([_time_per_token(each) for each in done]),
        "queue": distribution([each.queue_s for each in done]),
        "send_lag": distribution([_since_arrival(each, each.sent_s) for each in records]),
        "sessions": len(sessions),
        "session_time": distribution([_session_s(each) for each in sessions.values()]),
        "cache_hit_rate": _cache_hit_rate(done),
        "in_time_share": _in_time_share(records),
        "within_goals_share": _within_goals_share(records, result),
        "drain_s": drain_s,
        "offered_per_s": offered_per_s(records),
        "throughput": {
            "requests_per_s": len(done) / drain_s if drain_s else None,
            "output_tokens_per_s": output_tokens / drain_s if drain_s else None,
        },
    }


def distribution(values: Sequence[float | None]) -> dict[str, float | None]:
    names = ("mean", "p50", "p95", "p99", "max")
    known = np.array([each for each in values if each is not None], dtype=float)
    if not known.size:
        return dict.fromkeys(names)
    figures = [known.mean(), *np.percentile(known, [50, 95, 99, 100])]
    return dict(zip(names, map(float, figures), strict=True))


def offered_per_s(records: Sequence[Record]) -> float | None:
    """None for a burst."""
    records = [each for each in records if not each.background] or records
    arrivals = [each.arrival_s for each in records if each.session is None]
    arrivals += [turns[0].arrival_s for turns in by_session(records).values()]
    span_s = max(arrivals, default=0.0) - min(arrivals, default=0.0)
    return (len(arrivals) - 1) / span_s if span_s else None


def by_session(records: Sequence[Record]) -> dict[int, list[Record]]:
    sessions: dict[int, list[Record]] = defaultdict(list)
    for record in records:
        if record.session is not None:
            sessions[record.session].append(record)
    return sessions


def _session_s(turns: Sequence[Record]) -> float | None:
    return None if any(each.latency_s is None for each in turns) else _drain_s(turns)


def _cache_hit_rate(records: Sequence[Record]) -> float | None:
    """Some engines leave out a count of 0."""
    if all(each.cached_tokens is None for each in records):
        return None
    prompt_tokens = sum(each.usage_prompt_tokens or each.prompt_tokens for each in records)
    return sum(each.cached_tokens or 0 for each in records) / max(1, prompt_tokens)


def _in_time_share(records: Sequence[Record]) -> float | None:
    in_time = [
        each.latency_s is not None and each.latency_s <= each.deadline_s
        for each in records
        if each.deadline_s is not None
    ]
    return sum(in_time) / len(in_time) if in_time else None


def _within_goals_share(records: Sequence[Record], result: Result) -> float | None:
    ttft_s, tpot_s = result.ttft_goal_s or math.inf, result.tpot_goal_s or math.inf

    def is_within(record: Record) -> bool:
        if record.latency_s is None:
            return False
        if record.first_token_s is None:
            return record.latency_s <= ttft_s + tpot_s * max(1, record.produced_tokens - 1)
        is_prompt = record.first_token_s - record.arrival_s <= ttft_s
        return is_prompt and (_time_per_token(record) or 0) <= tpot_s

    interactive = [each for each in records if not each.background]
    if not interactive or ttft_s == tpot_s == math.inf:
        return None
    return sum(map(is_within, interactive)) / len(interactive)


def _drain_s(records: Sequence[Record]) -> float | None:
    ends = [each.finished_s for each in records if each.finished_s is not None]
    return max(ends) - min(each.arrival_s for each in records) if ends else None


def _since_arrival(record: Record, at_s: float | None) -> float | None:
    return None if at_s is None else at_s - record.arrival_s


def _time_per_token(record: Record) -> float | None:
    if record.first_token_s is None or record.finished_s is None or record.produced_tokens < 2:
        return None
    return (record.finished_s - record.first_token_s) / (record.produced_tokens - 1)
