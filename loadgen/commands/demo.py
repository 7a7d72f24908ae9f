"""`sortedf-load demo`: the same overload on a bare engine and on one behind the gateway."""

import argparse
import asyncio
import sys
from contextlib import ExitStack

import uvloop

from loadgen import processes
from loadgen.client import LoadOptions, run_load
from loadgen.client.progress import Tally, show_progress, warnings
from loadgen.engine.model import EngineSpec
from loadgen.flags import between
from loadgen.request import Request
from loadgen.results import Result
from loadgen.results.table import print_results
from loadgen.workload.mix import paper_mix

_SPEED = 20
_STAGGER_S = 1.0  # Two bursts sent in the same instant would hold each other up.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--requests",
        type=between(int, 1, 5000),
        default=500,
        metavar="N",
        help="in the burst (default: %(default)s)",
    )
    parser.add_argument(
        "--seed", type=between(int, 0, 2**63 - 1), default=0, metavar="N", help="default: 0"
    )


def run(args: argparse.Namespace) -> int:
    print(
        f"{args.requests:,} requests arrive at once: 80% short chats and 20% long summaries.\n"
        f"Each side has its own simulated engine: Llama-2-70B on two A100s, "
        f"{EngineSpec().usable_tokens:,} KV tokens,\nrun {_SPEED} times faster than life. "
        "The gateway starts cold and cannot see output lengths.",
        flush=True,
    )
    requests = paper_mix(args.requests, args.seed)
    with ExitStack() as stack:
        bare, behind = (stack.enter_context(processes.engine("--speed", _SPEED)) for _ in range(2))
        gated = stack.enter_context(processes.gateway(behind.url))
        urls = {"bare engine": bare.url, "with sortedf": gated.url}
        tallies = {label: Tally(len(requests)) for label in urls}
        results = uvloop.run(_overload(requests, urls, tallies, args.seed))
    print_results(results)
    for result in results:
        for warning in warnings(result, tallies[result.label]):
            print(f"warning: {result.label}: {warning}", file=sys.stderr)
    return 1 if any(each.failed for each in tallies.values()) else 0


async def _overload(
    requests: list[Request], urls: dict[str, str], tallies: dict[str, Tally], seed: int
) -> list[Result]:
    options = LoadOptions(hide_lengths=True, seed=seed, sample_every_s=None)
    with show_progress(tallies):
        # Side by side, so that whatever else the machine is doing slows both alike.
        runs = []
        for label, url in urls.items():
            run = run_load(requests, url, options, label=label, tally=tallies[label])
            runs.append(asyncio.create_task(run))
            await asyncio.wait(runs, timeout=_STAGGER_S)
        return await asyncio.gather(*runs)
