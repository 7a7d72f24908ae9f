"""How much batch work a fleet does in a day beside its interactive traffic."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from loadgen.request import Request
from loadgen.results import Record, summarize
from loadgen.simulator.arms import Setup
from loadgen.simulator.bare import LEAST_CONNECTIONS
from loadgen.workload.background import with_backlog
from loadgen.workload.context import fit_to_context

_DAY_S = 86_400
_SAMPLE_REQUESTS, _MOST_REQUESTS = 300, 10_000
_SPARE = 1.2  # The backlog should outlast the traffic.


def batch_room(
    setup: Setup,
    policy: str,
    interactive: Sequence[Request],
    draw: Callable[[int], list[Request]],
    load: float,
) -> dict[str, Any]:
    """`draw` gives so many background requests. `load` is the traffic's share of capacity.

    Only the time counts in which traffic still arrives and batch work still waits.
    """

    def backlog(count: int) -> list[Request]:
        return [fit_to_context(each, setup.spec.longest_tokens) for each in draw(count)]

    sample = replace(setup, engines=1).run(LEAST_CONNECTIONS, backlog(_SAMPLE_REQUESTS))
    idle_per_s = setup.engines * _SAMPLE_REQUESTS / summarize(sample)["drain_s"] * max(0, 1 - load)
    span_s = interactive[-1].arrival_s
    count = min(_MOST_REQUESTS, math.ceil(_SPARE * idle_per_s * span_s) + _SAMPLE_REQUESTS)
    mixed = setup.run(policy, with_backlog(interactive, backlog(count)))
    lines = [each for each in mixed.records if each.background]
    others = [each for each in mixed.records if not each.background]
    # A backlog that all starts at once is under way until it ends.
    last_start_s = max(each.queue_s or 0 for each in lines)
    span_s = min(span_s, last_start_s or max(each.finished_s or 0 for each in lines))
    done = [each for each in lines if each.latency_s is not None and each.latency_s <= span_s]
    beside = [place for place, each in enumerate(others) if each.arrival_s <= span_s]
    alone = setup.run(policy, interactive)

    def measures(records: Sequence[Record]) -> dict[str, Any]:
        summary = summarize(replace(mixed, records=[records[at] for at in beside]))
        names = ("requests", "failed", "latency", "ttft", "tpot", "within_goals_share")
        return {name: summary[name] for name in names}

    days = span_s / _DAY_S
    return {
        "measured_s": span_s,
        "requests_per_day": len(done) / days,
        "prompt_tokens_per_day": sum(each.prompt_tokens for each in done) / days,
        "output_tokens_per_day": sum(each.output_tokens for each in done) / days,
        "interactive": measures(others),
        "interactive_alone": measures(alone.records),
    }
