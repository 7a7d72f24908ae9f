"""What is counted of the ended requests of one model and class, and the series made from that."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple, TypeAlias

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily
from prometheus_client.utils import floatToGoString

from gateway.server.outcomes import CLIENTS_OWN, OVERLOAD, Outcome
from gateway.server.telemetry.record import WAITS, RequestRecord

Key: TypeAlias = tuple[str, str, bool]  # The model, the class, and whether it is background work.
_CLASS_STRIDE = 3  # A class's histogram has every third bound, which keeps the page small.
_INTERVAL_RESULTS = ("below", "within", "above")


def buckets(first_decade: int, last: float, per_decade: int = 18) -> list[float]:
    """Each about 14% above the one before, which bounds the error of a quantile."""
    bounds = (10 ** (first_decade + step / per_decade) for step in range(8 * per_decade))
    return [float(f"{bound:.3g}") for bound in bounds if bound <= last]


class _Series(NamedTuple):
    summary: str
    label: str = ""  # A counter may have one more, with these values.
    values: Sequence[str] = ("",)
    bounds: Sequence[float] = ()  # A histogram's.
    with_background: bool = False  # In its series by model. Alerts and autoscalers read the others.


_LONG, _SHORT = buckets(-3, 4000), buckets(-4, 10)
_SERIES = {
    "e2e_request_latency": _Series("From arrival to the end, of completed requests.", bounds=_LONG),
    "time_to_first_token": _Series("From arrival to the first token, of streams.", bounds=_LONG),
    "request_time_per_output_token": _Series("A stream's mean time between tokens.", bounds=_SHORT),
    "request_queue_time": _Series("Time spent in the backlog.", bounds=_LONG),
    "requests": _Series("Requests by outcome.", "outcome", [*Outcome], with_background=True),
    "prompt_tokens": _Series("Of completed requests.", with_background=True),
    "generation_tokens": _Series("Of completed requests.", with_background=True),
    "prefix_cache_queries": _Series(
        "Prompt tokens whose usage told of the cache.", with_background=True
    ),
    "prefix_cache_hits": _Series("Those that the engine found in it.", with_background=True),
    "waited_seconds": _Series("Time in the backlog, by its last cause.", "reason", WAITS),
    "output_interval": _Series("Answers against their 80% interval.", "result", _INTERVAL_RESULTS),
    "deadlines": _Series("Requests with a deadline.", "result", ("met", "missed", "refused")),
    "goals": _Series("Interactive requests against the goals.", "result", ("met", "missed")),
}
_BY_CLASS = (
    *("e2e_request_latency", "time_to_first_token", "request_time_per_output_token"),
    *("requests", "prompt_tokens", "generation_tokens"),
)


class Tally:
    def __init__(self) -> None:
        self.counts = {name: dict.fromkeys(each.values, 0.0) for name, each in _SERIES.items()}
        self.buckets = {name: [0] * (len(each.bounds) + 1) for name, each in _SERIES.items()}

    def add(
        self, record: RequestRecord, ttft_goal_s: float | None, tpot_goal_s: float | None
    ) -> None:
        counts, outcome = self.counts, record.outcome
        counts["requests"][outcome] += 1
        if record.deadline_s:
            met = outcome is Outcome.COMPLETED and record.latency_s <= record.deadline_s
            refused = outcome in OVERLOAD or outcome is Outcome.RATE_LIMITED
            counts["deadlines"]["met" if met else "refused" if refused else "missed"] += 1
        if (ttft_goal_s or tpot_goal_s) and (result := _goal(record, ttft_goal_s, tpot_goal_s)):
            counts["goals"][result] += 1
        if not (forecast := record.forecast):
            return
        if record.queue_s is not None:
            self._observe("request_queue_time", record.queue_s)
            if record.waited_for:
                counts["waited_seconds"][record.waited_for] += record.queue_s
        if record.ttft_s is not None:
            self._observe("time_to_first_token", record.ttft_s)
        if outcome is not Outcome.COMPLETED:
            return
        self._observe("e2e_request_latency", record.latency_s)
        counts["prompt_tokens"][""] += record.prompt_tokens or 0
        if record.cached_tokens is not None:
            counts["prefix_cache_queries"][""] += max(
                record.prompt_tokens or 0, record.cached_tokens
            )
            counts["prefix_cache_hits"][""] += record.cached_tokens
        if record.output_tokens:
            counts["generation_tokens"][""] += record.output_tokens
            tokens = record.output_tokens / record.sequences
            place = (tokens >= forecast.low) + (tokens > forecast.high)
            counts["output_interval"][_INTERVAL_RESULTS[place]] += 1
            if record.ttft_s is not None and tokens > 1:
                between_s = (record.latency_s - record.ttft_s) / (tokens - 1)
                self._observe("request_time_per_output_token", between_s)

    def _observe(self, name: str, seconds: float) -> None:
        self.buckets[name][bisect_left(_SERIES[name].bounds, seconds)] += 1
        self.counts[name][""] += seconds


def _goal(
    record: RequestRecord, ttft_goal_s: float | None, tpot_goal_s: float | None
) -> str | None:
    """None where the request says nothing of the service."""
    if record.background or not record.priority or record.outcome in CLIENTS_OWN:
        return None
    first_s = record.ttft_s
    if first_s is None and not record.stream and record.sent_s is not None:
        first_s = max(record.sent_s, min(record.latency_s, ttft_goal_s or 0))  # The best case.
    if ttft_goal_s and (record.latency_s if first_s is None else first_s) > ttft_goal_s:
        return "missed"
    if record.outcome is not Outcome.COMPLETED:
        return None if record.outcome is Outcome.CANCELLED else "missed"
    gaps = (record.output_tokens or 0) / record.sequences - 1
    slow = tpot_goal_s and gaps > 0 and record.latency_s - (first_s or 0) > gaps * tpot_goal_s
    return "missed" if slow else "met"


def families(tallies: Mapping[Key, Tally], unknown: str) -> Iterator[Metric]:
    """Requests whose model or class is `unknown` were never scheduled, so have few series."""
    for name, series in _SERIES.items():
        by_model: dict[tuple[str, ...], list[Tally]] = defaultdict(list)
        by_class: dict[tuple[str, ...], list[Tally]] = defaultdict(list)
        for (model, priority, background), tally in tallies.items():
            if unknown in (model, priority) and name not in ("requests", "deadlines"):
                continue
            if series.with_background or not background:
                by_model[model,].append(tally)
            if not (background and name == "goals"):
                by_class[model, priority].append(tally)
        if name == "goals":
            yield _family("", name, ["model_name", "priority"], by_class)
            continue
        yield _family("", name, ["model_name"], by_model)
        if name in _BY_CLASS:
            yield _family("class_", name, ["model_name", "priority"], by_class)


def _family(
    prefix: str, name: str, labels: list[str], groups: Mapping[tuple[str, ...], list[Tally]]
) -> Metric:
    summary, label, values, bounds, _ = _SERIES[name]
    if not bounds:
        counter = CounterMetricFamily(
            f"sortedf_{prefix}{name}", summary, labels=labels + [label] * bool(label)
        )
        for key, group in groups.items():
            for value in values:
                counter.add_metric([*key, str(value)], sum(e.counts[name][value] for e in group))
        return counter
    histogram = HistogramMetricFamily(f"sortedf_{prefix}{name}_seconds", summary, labels=labels)
    names: list[str] = [floatToGoString(each) for each in bounds]  # type: ignore[no-untyped-call]
    for key, group in groups.items():
        *up_to, count = accumulate(map(sum, zip(*(e.buckets[name] for e in group), strict=True)))
        shown = [*zip(names, up_to, strict=True)][:: _CLASS_STRIDE if prefix else 1]
        histogram.add_metric(key, [*shown, ("+Inf", count)], sum(e.counts[name][""] for e in group))
    return histogram
