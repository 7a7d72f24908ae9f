"""The README's simulated table and its plot, from built-in workloads, with lengths hidden.

Without flags it writes both in place.
"""

import argparse
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import tee
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.common import print_table, table_lines
from gateway.scheduling.policy import Policy
from loadgen.engine.machines import DEFAULT_MACHINE, MACHINES, TYPICAL_MACHINE
from loadgen.forecast.room import batch_room
from loadgen.forecast.sweep import Sweep
from loadgen.report.charts import Charts
from loadgen.report.comparison import compare
from loadgen.request import Request
from loadgen.results import Result, summarize
from loadgen.results.table import figure
from loadgen.simulator.arms import Setup
from loadgen.workload.arrivals import at_load
from loadgen.workload.builtin import generate
from loadgen.workload.mix import paper_mix

BURST_PER_S = 1e9
BEGIN, END = "<!-- make figures writes this table -->", "<!-- end of the table -->"
HEADER = (
    *("Workload", "Load", "Baseline", "Mean (s)", "Times lower"),
    *("p99 ratio", "First token's p99 ratio", "Failed"),
)
_ROOT = Path(__file__).parents[1]


class Case(NamedTuple):
    title: str
    workload: str
    sessions: int
    load: float | None  # Times the capacity that `sweep` finds. None is a burst.
    engines: int = 1
    machine: str = TYPICAL_MACHINE
    one_url: bool = False
    batch: str | None = None  # The shape of background work beside it.


PLOTTED = Case("Documents among chats", "documents", 800, 1.3)
CASES = (
    Case("Agents on four engines", "agents", 120, 0.8, engines=4),
    Case("Agents on four engines", "agents", 120, 2.0, engines=4),
    Case("Agents on one engine", "agents", 50, 2.0),
    PLOTTED._replace(load=0.8),
    PLOTTED,
    Case("The same, with one URL before four engines", "documents", 2000, 1.3, 4, one_url=True),
    Case("Plain chats", "chats", 1500, 1.3),
    Case("Reasoning", "reasoning", 300, None),
    Case("The paper's mix", "mix", 2000, None),
    Case("The paper's mix, on its small cache", "mix", 500, None, machine=DEFAULT_MACHINE),
    Case(
        "Chats, while a batch of chats uses {:.0%} of idle time", "chats", 1000, 0.4, batch="chats"
    ),
    Case("Chats, while one of documents uses {:.0%}", "chats", 1000, 0.4, batch="documents"),
)


def rows(cases: Sequence[Case], seed: int, plot: Path | None) -> Iterator[Sequence[object]]:
    sweeps: dict[Case, Sweep] = {}
    for case in cases:
        sweep = sweeps.setdefault(case._replace(load=None), _sweep(case, seed))
        rate_per_s = case.load * sweep.capacity.per_s if case.load else BURST_PER_S
        baseline = sweep.baseline(rate_per_s)
        results = [sweep.result(arm, rate_per_s) for arm in (baseline, "sorted-f")]
        if plot and case == PLOTTED:
            _draw(results, plot)
        theirs, ours = map(summarize, results)
        title = case.title
        if case.batch:
            baseline, (used, theirs, ours) = "no batch", _beside_batch(case, rate_per_s, seed)
            title = title.format(used)
        means_s = theirs["latency"]["mean"], ours["latency"]["mean"]
        yield (
            title,
            f"{case.load} ({rate_per_s:.2g}/s)" if case.load else "Burst",
            baseline,
            " to ".join(map(figure, means_s)),
            means_s[0] / means_s[1],
            *(ours[name]["p99"] / theirs[name]["p99"] for name in ("latency", "ttft")),
            ours["failed"] + theirs["failed"],
        )


def _sweep(case: Case, seed: int) -> Sweep:
    if case.workload == "mix":
        requests = paper_mix(case.sessions, seed)
    else:
        requests = generate(case.workload, case.sessions, seed)
    return Sweep(
        Setup(MACHINES[case.machine].spec, Policy(), case.engines, one_url=case.one_url),
        requests,
        seed,
    )


def _beside_batch(case: Case, rate_per_s: float, seed: int) -> tuple[float, Any, Any]:
    """Idle capacity is the batch's rate on an engine of its own, times the share left unloaded."""

    def lines(count: int) -> list[Request]:
        drawn = generate(case.batch or "", count, seed + 1)
        return [replace(each, arrival_s=0.0, background=True) for each in drawn]

    setup, load = Setup(MACHINES[case.machine].spec, Policy()), case.load or 0
    chats = at_load(generate(case.workload, case.sessions, seed), rate_per_s, seed)
    room = batch_room(setup, "sorted-f", chats, lines, load)
    alone_per_s = case.sessions / summarize(setup.run("bare", lines(case.sessions)))["drain_s"]
    used = room["requests_per_day"] / 86_400 / (alone_per_s * (1 - load))
    return used, room["interactive_alone"], room["interactive"]


def _draw(results: list[Result], plot: Path) -> None:
    for result, label in zip(results, ("bare engine", "with sortedf"), strict=True):
        result.label = label
    comparisons = compare(results)
    plot.write_bytes(Charts(comparisons).draw("latency", comparisons[0]) or b"")


def rewrite(page: Path, table: Iterable[Sequence[object]]) -> None:
    above, begin, rest = page.read_text().partition(BEGIN)
    if begin:
        below = rest[rest.index(END) :]
        page.write_text("\n".join([above + BEGIN, *table_lines(HEADER, table), below]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the cases whose title holds this")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    is_published = not (args.only or args.seed)
    cases = [each for each in CASES if args.only in each.title]
    shown, kept = tee(rows(cases, args.seed, _ROOT / "docs/latency.svg" if is_published else None))
    title = f"Simulated {MACHINES[TYPICAL_MACHINE].title} unless stated, cold, lengths hidden"
    print_table(title, HEADER, shown)
    if is_published:
        table = list(kept)
        for page in ("README.md", "docs/benchmarks.md"):
            rewrite(_ROOT / page, table)


if __name__ == "__main__":
    main()
