"""`sortedf-load sweep`: what would the gateway do for this traffic?"""

import argparse
import sys
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from rich.console import Console

from gateway.errors import UserError
from gateway.files.writing import STDOUT, add_json_argument, check_writable, write_json
from loadgen.flags import between
from loadgen.forecast.engine import add_source_arguments, assume_engine
from loadgen.forecast.room import batch_room
from loadgen.forecast.sweep import Limits, Sweep
from loadgen.forecast.verdict import LOADS, table, verdict
from loadgen.results import summarize
from loadgen.results.file import SWEEP_FORMAT, write_result
from loadgen.simulator.arms import ONLINE_ARMS, add_setup_arguments, setup_from
from loadgen.simulator.bare import BALANCERS
from loadgen.workload.arrivals import at_load, mean_rate_per_s
from loadgen.workload.background import background_work
from loadgen.workload.options import add_workload_arguments, load_workload
from loadgen.workload.turns import openers

_PERCENTILES = ("p95", "p99")
_MEASURES = (
    *("requests", "completed", "failed", "latency", "ttft"),
    *("session_time", "cache_hit_rate", "in_time_share", "within_goals_share", "classes"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    positive = between(float, 1e-6, 1e9)
    parser.add_argument(
        "--policy",
        action="append",
        choices=ONLINE_ARMS,
        metavar="NAME",
        help="compare this with the best plain balancer; repeat it for several (default: sorted-f)",
    )
    parser.add_argument(
        "--rates",
        type=lambda text: [positive(each) for each in text.split(",")],
        metavar="R,R,...",
        help="as --rate (default: the trace's own, and 0.5 to 1.7 times capacity)",
    )
    for name in _PERCENTILES:
        parser.add_argument(
            f"--{name}",
            type=positive,
            metavar="SECONDS",
            help=f"find the highest rate and the fewest engines with {name} latency within this",
        )
    parser.add_argument(
        "--results", type=Path, metavar="FOLDER", help="keep each run's result file, for `report`"
    )
    add_json_argument(parser)
    add_source_arguments(parser)
    add_setup_arguments(parser)
    add_workload_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if args.results:
        try:
            args.results.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UserError(f"--results: cannot make {args.results}: {error.strerror}") from None
    check_writable(args.json, args.trace, args.fit, args.background_trace)
    if args.background:
        raise UserError("a sweep finds how much background work fits, so it takes no --background")
    console = Console(stderr=args.json == STDOUT, highlight=False, markup=False, emoji=False)
    engine = assume_engine(args)
    console.print(engine.opening, soft_wrap=True)
    workload = load_workload(args)
    requests = [each for each in workload.requests if not each.background]
    if len(openers(requests)) < 2:
        raise UserError("a sweep needs at least two requests that are not of one session")
    setup = setup_from(args, engine.spec)
    sweep = Sweep(setup, requests, args.seed, _show_progress)
    own_rate = args.rate or mean_rate_per_s(requests)
    loads = (load * sweep.capacity.per_s for load in LOADS)
    rates = sorted(set(args.rates or [*loads, *filter(None, [own_rate])]))
    policies = list(dict.fromkeys(args.policy or ["sorted-f"]))
    arms = list(dict.fromkeys([*sweep.balancers(), *policies]))
    runs = []
    for number, rate in enumerate(rates, start=1):
        baseline = sweep.baseline(rate)
        for arm in arms:
            result = sweep.result(arm, rate)
            result.settings |= workload.settings | {"rate_per_s": rate}
            if args.results and (arm == baseline or arm in policies):
                # By its name the baseline comes first, where `report` looks for it.
                result.label = "balancer" if arm == baseline and args.engines > 1 else arm
                write_result(args.results / f"{result.label}-{number}.json", result)
            summary = summarize(result)
            marks = {"own_rate": rate == own_rate, "baseline": arm == baseline}
            measures = {key: summary[key] for key in _MEASURES}
            runs.append({"policy": arm, "rate_per_s": rate} | marks | measures)
    limits = {name: getattr(args, name) for name in _PERCENTILES if getattr(args, name)}
    document = {
        "format": SWEEP_FORMAT,
        "version": 1,
        "settings": workload.settings | {"engines": args.engines, "engine": asdict(engine.spec)},
        "assumed_engine": engine.opening,
        "lengths_visible": args.known_lengths,
        "clipped_share": workload.clipped_share,
        "rate_unit": "sessions" if sweep.has_sessions else "requests",
        "capacity_per_s": sweep.capacity.per_s,
        "capacity_reached": sweep.capacity.is_reached,
        "policies": policies,
        "runs": runs,
        "limits_s": limits,
        "highest_rate_per_s": {a: sweep.highest_rate(a, rates, limits) for a in arms if limits},
        "engines_needed": _engines_needed(sweep, policies, own_rate, limits),
        "batch_room": None,
    }
    if args.ttft_goal or args.tpot_goal or args.background_workload or args.background_trace:
        gated = next((each for each in policies if each not in BALANCERS), "sorted-f")
        rate = own_rate or min(rates)
        print(f"simulating batch work beside {rate:.3g} a second", file=sys.stderr)
        document["batch_room"] = batch_room(
            setup,
            gated,
            at_load(requests, rate, args.seed),
            partial(background_work, args),
            load=rate / sweep.capacity.per_s,
        ) | {"rate_per_s": rate}
    lengths = "visible" if args.known_lengths else "hidden"
    fleet = "one engine" if args.engines == 1 else f"{args.engines} engines"
    conditions = f"Simulated, with lengths {lengths}, on {fleet}: {engine}. {engine.doubt}"
    document["verdict"] = [conditions.strip(), *verdict(document)]
    if args.json:
        write_json(args.json, document)
    console.print(table(document))
    console.print(*document["verdict"], sep="\n", soft_wrap=True)
    return 0


def _engines_needed(
    sweep: Sweep, policies: list[str], rate_per_s: float | None, limits: Limits
) -> dict[str, Any] | None:
    if not (limits and rate_per_s):
        return None
    gated = (each for each in policies if each not in BALANCERS)
    return {
        "rate_per_s": rate_per_s,
        "plain": sweep.fewest_engines(None, rate_per_s, limits),
        "policies": {each: sweep.fewest_engines(each, rate_per_s, limits) for each in gated},
    }


def _show_progress(arm: str, rate_per_s: float, engines: int) -> None:
    fleet = f" on {engines} engines" * (engines > 1)
    print(f"simulating {arm} at {rate_per_s:.3g} a second{fleet}", file=sys.stderr)
