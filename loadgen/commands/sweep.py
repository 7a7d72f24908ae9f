"""`sortedf-load sweep`: what would the gateway do for this traffic?"""

import argparse
import asyncio
import os
import sys
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from gateway.errors import UserError
from gateway.files.writing import STDOUT, add_json_argument, check_writable, write_json
from loadgen.client.probe import probe
from loadgen.engine.model import EngineSpec
from loadgen.engine.options import engine_spec
from loadgen.flags import between
from loadgen.results import summarize
from loadgen.results.file import write_result
from loadgen.results.table import change, figure
from loadgen.simulator.arms import ONLINE_ARMS, add_setup_arguments, setup_from
from loadgen.simulator.bare import BARE
from loadgen.simulator.sweep import Sweep
from loadgen.workload.arrivals import mean_rate_per_s
from loadgen.workload.options import add_workload_arguments, load_workload

_LOADS = (0.5, 0.8, 1.0, 1.3, 1.7)
_PERCENTILES = ("p95", "p99")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    positive = between(float, 1e-6, 1e9)
    parser.add_argument(
        "--policy",
        action="append",
        choices=ONLINE_ARMS,
        metavar="NAME",
        help="compare this with the bare engine; repeat it for several (default: sorted-f)",
    )
    parser.add_argument(
        "--rates",
        type=lambda text: [positive(each) for each in text.split(",")],
        metavar="R,R,...",
        help="requests a second (default: the trace's own, and 0.5 to 1.7 times capacity)",
    )
    for name in _PERCENTILES:
        parser.add_argument(
            f"--{name}",
            type=positive,
            metavar="SECONDS",
            help=f"find the highest rate that keeps {name} latency within this",
        )
    parser.add_argument(
        "--probe",
        metavar="URL",
        help="take the step time and cache size from a short probe of this idle engine",
    )
    parser.add_argument(
        "--results", type=Path, metavar="FOLDER", help="keep each run's result file, for `report`"
    )
    add_json_argument(parser)
    add_setup_arguments(parser)
    add_workload_arguments(parser)


def run(args: argparse.Namespace) -> int:
    check_writable(args.json, args.trace)
    if args.results:
        try:
            args.results.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UserError(f"--results: cannot make {args.results}: {error.strerror}") from None
    spec = _engine(args)
    workload = load_workload(args)
    if len(workload.requests) < 2:
        raise UserError("a sweep needs at least two requests")
    sweep = Sweep(setup_from(args, spec), workload.requests, args.seed, _show_progress)
    capacity = sweep.capacity_per_s()
    own_rate = mean_rate_per_s(workload.requests)
    rates = args.rates or [*(load * capacity for load in _LOADS), *filter(None, [own_rate])]
    arms = list(dict.fromkeys([BARE, *(args.policy or ["sorted-f"])]))
    runs = []
    for number, rate in enumerate(sorted(set(rates)), start=1):
        for arm in arms:
            result = sweep.result(arm, rate)
            result.settings |= workload.settings | {"rate_per_s": rate}
            if args.results:
                write_result(args.results / f"{arm}-{number}.json", result)
            summary = summarize(result)
            runs.append(
                {"policy": arm, "rate_per_s": rate, "own_rate": rate == own_rate}
                | {key: summary[key] for key in ("requests", "completed", "failed", "latency")}
            )
    limits = {name: getattr(args, name) for name in _PERCENTILES if getattr(args, name)}
    document = {
        "version": 1,
        "settings": workload.settings | {"engines": args.engines, "engine": asdict(spec)},
        "lengths_visible": args.known_lengths,
        "capacity_per_s": capacity,
        "runs": runs,
        "limits_s": limits,
        "highest_rate_per_s": {
            arm: sweep.highest_rate(arm, rates, limits) for arm in arms if limits
        },
    }
    if args.json:
        write_json(args.json, document)
    _print(document, Console(stderr=args.json == STDOUT, highlight=False))
    return 0


def _engine(args: argparse.Namespace) -> EngineSpec:
    """Also caps `--max-context` at what that engine takes."""
    if args.probe and args.step_time:
        raise UserError("--probe and --step-time both give the step time; choose one")
    key = os.environ.get("OPENAI_API_KEY")
    found = asyncio.run(probe(args.probe, api_key=key)) if args.probe else None
    if found and not (args.kv_budget or found.kv_tokens):
        raise UserError("the engine does not report its KV cache size; pass --kv-budget TOKENS")
    args.kv_budget = args.kv_budget or (found and found.kv_tokens)
    spec = engine_spec(args)
    contexts = (args.max_context, spec.longest_tokens, found.context_tokens if found else None)
    args.max_context = min(filter(None, contexts))
    if found:
        print(f"probed: {found.step_time}, off by up to {found.worst_error:.0%}", file=sys.stderr)
        spec = replace(spec, step_time=found.step_time)
    return spec


def _show_progress(arm: str, rate_per_s: float) -> None:
    print(f"simulating {arm} at {rate_per_s:.3g} requests/s", file=sys.stderr)


def _print(document: dict[str, Any], console: Console) -> None:
    capacity, runs = document["capacity_per_s"], document["runs"]
    bare = {run["rate_per_s"]: run["latency"] for run in runs if run["policy"] == BARE}
    names = ("Requests/s", "Load", "Policy", "Mean (s)", "p95 (s)", "p99 (s)", "Failed")
    table = Table(*names, box=box.SIMPLE_HEAD)
    verdicts = {}
    for run in runs:
        rate, latency = run["rate_per_s"], run["latency"]
        figures = (figure(latency[name]) for name in ("mean", *_PERCENTILES))
        place = (f"{rate:.3g}", f"{rate / capacity:.2f}") if run["policy"] == BARE else ("", "")
        table.add_row(*place, run["policy"], *figures, str(run["failed"]))
        if run["policy"] != BARE and (run["own_rate"] or rate == max(bare)):
            where = "the workload's own rate" if run["own_rate"] else "the highest rate"
            changes = (f"{key} {change(latency[key], bare[rate][key])}" for key in ("mean", "p99"))
            verdicts[rate, run["policy"]] = (
                f"At {where}, {rate / capacity:.2f} times capacity, {run['policy']} against the "
                f"bare engine: {', '.join(changes)}."
            )
    console.print(table)
    lengths = "visible" if document["lengths_visible"] else "hidden"
    console.print(f"Simulated engine, lengths {lengths}. Capacity: {capacity:.3g} requests/s.")
    console.print(*verdicts.values(), sep="\n")
    limits = " and ".join(f"{name} within {s:g} s" for name, s in document["limits_s"].items())
    for arm, rate in document["highest_rate_per_s"].items():
        least = "at least " if rate == max(bare) else ""
        found = f"{least}{rate:.3g} requests/s" if rate else "none of those tried"
        console.print(f"Highest rate with {limits}, {arm}: {found}.")
