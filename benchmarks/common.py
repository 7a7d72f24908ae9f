"""What the benchmarks share: the data folder, workloads and Markdown tables."""

import argparse
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from gateway.traces import read_trace
from loadgen.engine.model import EngineSpec
from loadgen.request import Request
from loadgen.results import Result, summarize
from loadgen.simulator.bare import BARE
from loadgen.simulator.run import simulate
from loadgen.workload.arrivals import scale_times
from loadgen.workload.context import fit_to_context

PAPER_ENGINE = EngineSpec()
COMPARISON = ("Mean, times lower", "p95 ratio", "p99 ratio", "Drain ratio", "Failed")


def parser_with_data(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, required=True, help="see docs/benchmarks.md")
    return parser


def read(path: Path, spec: EngineSpec = PAPER_ENGINE) -> list[Request]:
    return [fit_to_context(each, spec.usable_tokens) for each in read_trace(path).requests]


def frozen_mix(data: Path, seed: int) -> list[Request]:
    return read(data / "workloads" / f"mix_80_20_seed{seed}.csv")


def capacity_per_s(requests: Sequence[Request], spec: EngineSpec = PAPER_ENGINE) -> float:
    """Requests over the time that one bare engine takes to drain them as a burst."""
    result = simulate(scale_times(requests, 0), spec, BARE)
    return float(summarize(result)["throughput"]["requests_per_s"])


def compare(result: Result, baseline: Result) -> tuple[float, float, float, float, int]:
    """The columns of `COMPARISON`. Failures are those of both runs."""
    ours, theirs = summarize(result), summarize(baseline)
    mean, p95, p99 = (
        ours["latency"][key] / theirs["latency"][key] for key in ("mean", "p95", "p99")
    )
    drain = ours["drain_s"] / theirs["drain_s"]
    return 1 / mean, p95, p99, drain, ours["failed"] + theirs["failed"]


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Prints each row as soon as it is known."""
    print(f"\n{title}\n")
    for line in table_lines(header, rows):
        print(line, flush=True)


def table_lines(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Iterator[str]:
    yield f"| {' | '.join(header)} |"
    yield f"|{'---|' * len(header)}"
    for row in rows:
        yield f"| {' | '.join(map(_cell, row))} |"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.{1 if abs(value) >= 10 else 2}f}"
    return f"{value:,}" if isinstance(value, int) else str(value)
