"""`sortedf-load demo`: the same traffic on a bare engine and on one behind the gateway."""

import argparse
import asyncio
import sys
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import uvloop

from gateway.scheduling.policy import Policy
from loadgen import processes
from loadgen.client import LoadOptions, run_load
from loadgen.client.progress import Tally, show_progress, warnings
from loadgen.engine.machines import MACHINES, TYPICAL_MACHINE
from loadgen.flags import between
from loadgen.request import Request
from loadgen.results import Result, summarize
from loadgen.results.table import print_results
from loadgen.simulator.arms import Setup
from loadgen.simulator.bare import BARE
from loadgen.workload.arrivals import sped_up, with_arrivals
from loadgen.workload.background import with_backlog
from loadgen.workload.builtin import WORKLOADS, Client, Spread, generate
from loadgen.workload.context import fit_to_context

# Agents that are well into their tasks, so that a few turns fill the cache.
_AGENT = replace(
    WORKLOADS["agents"][0], first_prompt=Spread(25_000, 0.3, 60_000), turns=Spread(14, 0.2, 20)
)


class _Scene(NamedTuple):
    clients: list[Client]
    sessions: int
    rate_per_s: float
    what: str
    batch_lines: int = 0


_SCENES = {
    "documents": _Scene(
        WORKLOADS["documents"], 200, 4.0, "chats, one in five about a long document"
    ),
    "agents": _Scene(
        [_AGENT], 18, 0.3, "turns of coding agents, whose histories outgrow the cache"
    ),
    "batch": _Scene(
        WORKLOADS["chats"], 100, 2.0, "requests: chats, and a backlog of flex work", 200
    ),
}
_TTFT_GOAL_S, _GOAL_STEPS = 3, 5  # A later token may take this many of the shortest steps.
_LINES_PER_S = 20
_SCENE_S = 20  # The engines run so fast that the bare one needs about this long,
_LEAST_SPEED = 6  # or less.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--machine",
        choices=MACHINES,
        default=TYPICAL_MACHINE,
        metavar="NAME",
        help=f"{', '.join(MACHINES)} (default: %(default)s)",
    )
    parser.add_argument("--workload", choices=_SCENES, help="default: one after the other")
    parser.add_argument(
        "--requests", type=between(int, 1, 5000), metavar="N", help="at most this many of each"
    )
    parser.add_argument(
        "--seed", type=between(int, 0, 2**63 - 1), default=0, metavar="N", help="default: 0"
    )


def run(args: argparse.Namespace) -> int:
    title, spec = MACHINES[args.machine]
    print(
        f"Each side has its own simulated engine: {title}, {spec.usable_tokens:,} KV tokens.\n"
        "The gateway starts cold and cannot see output lengths."
    )
    failed = 0
    for name in [args.workload] if args.workload else _SCENES:
        clients, sessions, rate_per_s, what, batch_lines = _SCENES[name]
        drawn = with_arrivals(generate(clients, sessions, args.seed), rate_per_s, args.seed)
        lines = generate("chats", batch_lines, args.seed + 1)[: args.requests]
        # Sending them all at once would make the generator itself late for the first chats.
        lines = with_arrivals(lines, _LINES_PER_S, args.seed)
        drawn = with_backlog(drawn[: args.requests], [replace(e, background=True) for e in lines])
        requests = [fit_to_context(each, spec.longest_tokens) for each in drawn]
        drain_s = summarize(Setup(spec, Policy()).run(BARE, requests))["drain_s"]
        speed = max(_LEAST_SPEED, round(drain_s / _SCENE_S))
        print(f"\n{len(requests):,} {what}; {speed} times faster than life.", flush=True)
        flags = "--machine", args.machine, "--speed", speed
        goals_s = {}
        if batch_lines:
            tpot_s = _GOAL_STEPS * spec.step_time.base_ms / 1000
            print(f"Goals, in life: {_TTFT_GOAL_S} s to the first token, {tpot_s:.3g} s for each.")
            goals_s = {"ttft": _TTFT_GOAL_S / speed, "tpot": tpot_s / speed}
        failed += _compare(sped_up(requests, speed), flags, goals_s, args.seed)
    return 1 if failed else 0


def _compare(
    requests: list[Request], engine_flags: tuple[object, ...], goals_s: dict[str, float], seed: int
) -> int:
    """Return the number of failures."""
    with ExitStack() as stack:
        bare, behind = (stack.enter_context(processes.engine(*engine_flags)) for _ in range(2))
        flags = (f"--{name}-goal={goal_s}" for name, goal_s in goals_s.items())
        gated = stack.enter_context(processes.gateway(behind.url, *flags))
        urls = {"bare engine": bare.url, "with sortedf": gated.url}
        tallies = {label: Tally(len(requests)) for label in urls}
        results = uvloop.run(_overload(requests, urls, tallies, seed))
    for result in results:
        result.ttft_goal_s, result.tpot_goal_s = goals_s.get("ttft"), goals_s.get("tpot")
    print_results(results)
    for result in results:
        for warning in warnings(result, tallies[result.label]):
            print(f"warning: {result.label}: {warning}", file=sys.stderr)
    return sum(each.failed for each in tallies.values())


async def _overload(
    requests: list[Request], urls: dict[str, str], tallies: dict[str, Tally], seed: int
) -> list[Result]:
    options = LoadOptions(hide_lengths=True, seed=seed, sample_every_s=None)
    with show_progress(tallies):
        # Side by side, so that whatever else the machine is doing slows both alike.
        runs = (run_load(requests, u, options, label=n, tally=tallies[n]) for n, u in urls.items())
        return await asyncio.gather(*runs)
