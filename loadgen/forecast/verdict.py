"""A sweep's summary as a table, and what follows from it in words."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

from rich import box
from rich.table import Table

from loadgen.results.table import change, figure, percent
from loadgen.simulator.bare import BALANCERS

LOADS = (0.5, 0.8, 1.0, 1.3, 1.7)  # Beyond these, a gain says only how long the backlog grew.
_NOTICEABLE = 1.1
_GOALS_KEPT = 0.98
_FEW_REQUESTS = 300

Document = dict[str, Any]


@dataclass(frozen=True)
class Row:
    """A policy beside the baseline at the same rate."""

    run: Document
    baseline: Document
    load: float

    def ratio(self, name: str) -> float:
        ours, theirs = (each["latency"][name] or math.inf for each in (self.run, self.baseline))
        return 1.0 if ours == theirs else ours / theirs

    @property
    def harm(self) -> float:
        """The worst of its ratios. Latency leaves out failures, so they count apart."""
        lost = (self.baseline["completed"] + 1) / (self.run["completed"] + 1)
        return max(self.ratio("mean"), self.ratio("p99"), lost)

    @property
    def benefit(self) -> float:
        if self.run["in_time_share"] is not None:
            return float(
                (self.run["in_time_share"] + 0.01) / (self.baseline["in_time_share"] + 0.01)
            )
        return 1 / max(1e-9, self.ratio("mean"))

    def __str__(self) -> str:
        run, baseline = self.run, self.baseline
        parts = [
            f"{name} {change(run['latency'][name], baseline['latency'][name]) or 'unknown'}"
            for name in ("mean", "p99")
        ]
        if run["failed"] or baseline["failed"]:
            parts.append(f"{run['failed']:,} failed against {baseline['failed']:,}")
        if run["in_time_share"] is not None:
            shares = (percent(each["in_time_share"]) for each in (run, baseline))
            parts.append(" in time against ".join(shares))
        return (
            f"{self.load:.2f} times capacity, {run['policy']} against {baseline['policy']}: "
            f"{', '.join(parts)}."
        )


def table(document: Document) -> Table:
    """Of the plain balancers, only the best at each rate and those that were asked for."""
    timed = document["settings"]["deadline_s"] is not None
    names = ("Load", "Policy", "Mean (s)", "p95 (s)", "p99 (s)", "In time" if timed else "Failed")
    shown = Table(f"{document['rate_unit'].capitalize()}/s", *names, box=box.SIMPLE_HEAD)
    pairs = _rows(document)
    for rate in dict.fromkeys(run["rate_per_s"] for run in document["runs"]):
        runs = [run for run in document["runs"] if run["rate_per_s"] == rate and run["baseline"]]
        for run in runs + [each.run for each in pairs if each.run["rate_per_s"] == rate]:
            place = f"{rate:.3g}" + " own" * run["own_rate"], f"{_load(document, rate):.2f}"
            shown.add_row(
                *(place if run["baseline"] else ("", "")),
                run["policy"],
                *(figure(run["latency"][name]) for name in ("mean", "p95", "p99")),
                percent(run["in_time_share"]) if timed else f"{run['failed']:,}",
            )
    return shown


def verdict(document: Document) -> list[str]:
    findings = (each(document) for each in (_gains, _limits, _room, _warnings))
    return [_capacity(document), *chain.from_iterable(findings)]


def _capacity(document: Document) -> str:
    rate = f"{document['capacity_per_s']:.3g} {document['rate_unit']}/s"
    if document["capacity_reached"]:
        return f"Capacity: {rate}."
    return (
        f"Capacity: at least {rate}. These sessions are too few to load the engines even all at "
        "once, so the loads are overstated; give more of them."
    )


def _gains(document: Document) -> Iterator[str]:
    rows = _rows(document)
    realistic = [each for each in rows if round(each.load, 2) <= max(LOADS)]
    own = [each for each in rows if each.run["own_rate"]]
    if own and own[0] not in realistic:
        engines = math.ceil(own[0].load * document["settings"]["engines"])
        yield (
            f"The workload's own rate is {own[0].load:.1f} times capacity. No order copes with "
            f"that for long: it takes about {engines:,} such engines."
        )
    elif own:
        yield from (f"At the workload's own rate, {row}" for row in own)
        if all(each.benefit < _NOTICEABLE for each in own):
            yield "There is nothing to gain at that rate."
    if not realistic:
        if rows:
            yield f"Every rate is over {max(LOADS)} times capacity, so none says what to expect."
        return
    best = max(realistic, key=lambda each: each.benefit)
    worst = max(realistic, key=lambda each: each.harm)
    span = f"up to {max(each.load for each in realistic):.2f} times capacity"
    if len(realistic) == 1:
        if best not in own:
            yield f"At {best}"
    elif worst is not best:
        yield f"Best realistic load: at {best}"
        yield f"Worst: at {worst}"
    else:
        least = min((each for each in realistic if each is not best), key=lambda e: e.benefit)
        price = ", though with the worst p99 or failures" * (best.harm > 1)
        yield f"Best realistic load{price}: at {best}"
        yield f"Worst for the mean: at {least}"
    if best.benefit < _NOTICEABLE:
        loses = ", and something to lose" * (worst.harm > _NOTICEABLE)
        yield f"There is nothing to gain {span}{loses}."


def _limits(document: Document) -> Iterator[str]:
    limits = " and ".join(f"{name} within {s:g} s" for name, s in document["limits_s"].items())
    unit, tried = document["rate_unit"], max(run["rate_per_s"] for run in document["runs"])
    rates = document["highest_rate_per_s"]
    plain = max((arm for arm in rates if arm in BALANCERS), key=lambda a: rates[a] or 0, default="")
    for arm, rate in rates.items():
        if arm == plain or arm not in BALANCERS:
            found = (
                f"{'at least ' * (rate == tried)}{rate:.3g} {unit}/s"
                if rate
                else "none of those tried"
            )
            yield f"Highest rate with {limits}, {arm}: {found}."
    if needed := document["engines_needed"]:
        rate = needed["rate_per_s"]
        counts = {"without the gateway": needed["plain"]}
        counts |= {f"with {arm}": count for arm, count in needed["policies"].items()}
        found = "; ".join(f"{count or 'no number suffices'} {how}" for how, count in counts.items())
        yield f"Engines for {limits} at {rate:.3g} {unit}/s: {found}."
        busy = _load(document, rate) * document["settings"]["engines"]
        if any(count and count < busy for count in counts.values()):
            yield f"With fewer than {math.ceil(busy):,}, that holds only for a workload this short."
    elif limits:
        yield "To learn how many engines that takes, give the rate with --rate."


def _room(document: Document) -> Iterator[str]:
    if not (room := document.get("batch_room")):
        return
    beside = f"beside {room['rate_per_s']:.3g} {document['rate_unit']}/s"
    if not room["requests_per_day"]:
        yield f"There is no room for batch work {beside}."
        return
    requests, prompt, output = (
        f"{float(f'{room[name]:.2g}'):,.0f}"
        for name in ("requests_per_day", "prompt_tokens_per_day", "output_tokens_per_day")
    )
    yield (
        f"Room for batch work {beside}: about {requests} requests a day, with {prompt} prompt and "
        f"{output} output tokens."
    )
    ours, alone = room["interactive"], room["interactive_alone"]
    price = ", ".join(
        f"{name} {change(ours['latency'][name], alone['latency'][name]) or 'unknown'}"
        for name in ("mean", "p99")
    )
    yield f"Its price to interactive requests: {price}, {ours['failed']:,} failed."
    if (share := ours["within_goals_share"]) is not None:
        before = alone["within_goals_share"]
        yield f"Within the goals: {percent(share)}, and {percent(before)} with no batch work."
        if min(share, before) < _GOALS_KEPT:
            yield "So the goals are not kept at this rate: do not count on that room."


def _warnings(document: Document) -> Iterator[str]:
    settings = document["settings"]
    if share := document["clipped_share"]:
        yield (
            f"Warning: clipping to {settings['max_context_tokens']:,} tokens took "
            f"{max(share, 0.001):.1%} of the workload's tokens, so this is not quite your traffic."
        )
    if settings["requests"] < _FEW_REQUESTS:
        yield f"Warning: of {settings['requests']:,} requests, p99 rests on the slowest few."


def _rows(document: Document) -> list[Row]:
    baselines = {run["rate_per_s"]: run for run in document["runs"] if run["baseline"]}
    return [
        Row(run, baselines[run["rate_per_s"]], _load(document, run["rate_per_s"]))
        for run in document["runs"]
        if run["policy"] in document["policies"] and not run["baseline"]
    ]


def _load(document: Document, rate_per_s: float) -> float:
    return float(rate_per_s / document["capacity_per_s"])
