"""Whether the gateway helped, in figures and in words."""

from collections.abc import Iterator
from typing import Any

from loadgen.effect.log import Period
from loadgen.effect.replay import Replay
from loadgen.forecast.fit import POOR_FIT
from loadgen.results import Result, summarize
from loadgen.results.table import change, figure, percent

HELPED, MIXED, HARMED, SAME, UNKNOWN = "helped", "mixed", "harmed", "same", "unknown"
_HEADLINES = {
    HELPED: "The gateway helped.",
    MIXED: "The gateway lowered the mean, but harmed the slowest requests.",
    HARMED: "The gateway did harm.",
    SAME: "The gateway made no clear difference.",
    UNKNOWN: "This log cannot tell whether the gateway helped.",
}
_NOTICEABLE = 1.1
_MOST_BIAS = 0.2
_MANY_FAILED = 0.02
_UNLIKE_LOAD = 1.15
_FEW_REQUESTS = 300
# These would have failed without the gateway too.
_CLIENTS_FAULTS = ("bad_request", "client_error", "unauthorized", "not_found", "too_large")

Finding = dict[str, Any]


def by_replay(period: Period, found: Replay) -> Finding:
    fitted, miss = found.fitted, abs(found.bias)
    spec = fitted.spec
    fit = (
        f"Fitted {found.engines} engine{'s' * (found.engines > 1)} with {spec.usable_tokens:,} KV "
        f"tokens, {spec.max_sequences:,} sequences and steps from {spec.step_time.base_ms:.3g} ms. "
        f"The fit repeats half of the logged times within {fitted.median_miss:.0%}, and their mean "
        f"within {miss:.0%}."
    )
    if found.is_opaque:
        return unknown(
            "An address in this log may stand for several engines. Give their number with "
            "--engines, or compare with a log from observe mode."
        )
    if fitted.median_miss > POOR_FIT or miss > _MOST_BIAS:
        return unknown(
            "The fit is too poor to tell. Check that the engines are alike and that the log has "
            "all their traffic, from every replica; or compare with a log from observe mode.",
            fit,
        )
    against = f"a plain balancer ({found.baseline.label}), by simulation"
    finding = _compared(found.measured, found.baseline, against, 1 + miss)
    _own_up_to_failures(finding, _failed_share(period), 0)
    finding["sentences"] += [fit, *_limits_of_replay(period, found)]
    return finding | {"fit": {"median_miss": fitted.median_miss, "bias": found.bias}}


def by_observing(before: Period, after: Period) -> Finding:
    results = [
        Result("", {}, [each for each in period.records if not each.background])
        for period in (after, before)
    ]
    finding = _compared(results[0], results[1], "observe mode", 1)
    _own_up_to_failures(finding, _failed_share(after), _failed_share(before))
    failed = " against ".join(percent(_failed_share(each)) for each in (after, before))
    finding["sentences"].append(f"Not completed: {failed}. Those are in no latency figure.")
    for name, ours, theirs in zip(
        ("requests", "prompt tokens", "output tokens"), _load(after), _load(before), strict=True
    ):
        if max(ours, theirs) > _UNLIKE_LOAD * min(ours, theirs):
            finding["verdict"], finding["headline"] = UNKNOWN, "The two periods are not alike."
            finding["sentences"].append(
                f"The load differs: {figure(ours)} {name} a second, against {figure(theirs)} in "
                "observe mode. That alone changes latency."
            )
    return finding


def unknown(*sentences: str) -> Finding:
    figures = dict.fromkeys(("gain", "p99_ratio"))
    return {
        "verdict": UNKNOWN,
        "headline": _HEADLINES[UNKNOWN],
        "sentences": [*sentences],
    } | figures


def _compared(measured: Result, baseline: Result, against: str, doubt: float) -> Finding:
    """A difference counts only if it is `doubt` times more than noticeable."""
    ours, theirs = (summarize(each)["latency"] for each in (measured, baseline))
    if not (ours["mean"] and theirs["mean"]):
        return unknown("There are no interactive requests to compare.")
    gain, p99_ratio = theirs["mean"] / ours["mean"], ours["p99"] / theirs["p99"]
    worse_tail = p99_ratio > _NOTICEABLE * doubt
    if gain > _NOTICEABLE * doubt:
        verdict = MIXED if worse_tail else HELPED
    else:
        verdict = HARMED if worse_tail or 1 / gain > _NOTICEABLE * doubt else SAME
    figures = "; ".join(
        f"{name} {figure(ours[key])} s against {figure(theirs[key])} s "
        f"({change(ours[key], theirs[key])})"
        for name, key in (("mean latency", "mean"), ("p99", "p99"))
    )
    return {
        "verdict": verdict,
        "headline": _HEADLINES[verdict],
        "sentences": [f"Compared with {against}: {figures}."],
        "gain": gain,
        "p99_ratio": p99_ratio,
        "latency": ours,
        "baseline_latency": theirs,
    }


def _own_up_to_failures(finding: Finding, share: float, share_before: float) -> None:
    """Turning requests away lowers the latency of the rest."""
    if share > share_before + _MANY_FAILED:
        finding["headline"] += f" But {percent(share)} of requests did not complete."
        if finding["verdict"] == HELPED:
            finding["verdict"] = MIXED


def _limits_of_replay(period: Period, found: Replay) -> Iterator[str]:
    background = sum(each.background for each in period.requests)
    replayed, completed = len(found.measured.records), len(period.requests) - background
    if (share := _failed_share(period)) > _MANY_FAILED:
        yield (
            f"Warning: {percent(share)} of requests were refused, given up or failed. They are in "
            "neither figure, and without the gateway the engines would have been sent them too."
        )
    if found.clients:
        yield (
            f"About {found.clients:,} clients seem to send one request after another, and were "
            "replayed so. No order can lower the mean latency of a fixed number of clients."
        )
    if background:
        yield (
            f"The gateway also completed {background:,} background requests. The balancer is given "
            "none, so the figures include their price."
        )
    if replayed < completed:
        yield (
            f"This is the busiest stretch of the busiest model: {replayed:,} of {completed:,} "
            "requests. Quieter times gain less; choose one with --time-window."
        )
    if replayed < _FEW_REQUESTS:
        yield f"Of {replayed:,} requests, p99 rests on the slowest few."


def _failed_share(period: Period) -> float:
    failed = sum(not (e.background or e.error in _CLIENTS_FAULTS) for e in period.failures)
    return failed / max(1, failed + sum(not each.background for each in period.requests))


def _load(period: Period) -> list[float]:
    """Offered in a second, taking failed requests to be like the others. A burst counts as one."""
    chats = [each for each in period.requests if not each.background] or period.requests
    span_s = max(1.0, chats[-1].arrival_s - chats[0].arrival_s) * max(
        1e-9, 1 - _failed_share(period)
    )
    sizes = ((1, each.prompt_tokens, each.output_tokens) for each in chats)
    return [sum(column) / span_s for column in zip(*sizes, strict=True)]
