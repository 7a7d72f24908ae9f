"""Background work beside a workload, and the goals that the rest is to keep."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle, islice
from pathlib import Path

from gateway.traces import read_trace
from loadgen.flags import between
from loadgen.request import Request
from loadgen.workload.builtin import WORKLOADS, generate

_LONE = [name for name, clients in WORKLOADS.items() if clients[0].turns.most == 1]
_DEFAULT = "chats"


def add_background_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("background work")
    group.add_argument(
        "--background",
        type=between(int, 1, 10**6),
        metavar="N",
        help='add N unstreamed requests with service_tier "flex", all at the start',
    )
    source = group.add_mutually_exclusive_group()
    source.add_argument(
        "--background-workload",
        choices=_LONE,
        metavar="NAME",
        help=f"their shape: {', '.join(_LONE)} (default: {_DEFAULT})",
    )
    source.add_argument(
        "--background-trace", type=Path, metavar="FILE", help="take their lengths from this file"
    )
    for flag, token in (("--ttft-goal", "the first token"), ("--tpot-goal", "each later token")):
        group.add_argument(
            flag,
            type=between(float, 1e-4, 86_400),
            metavar="SECONDS",
            help=f"the time for {token} of an interactive request; count those within it",
        )


def background_work(args: argparse.Namespace, count: int) -> list[Request]:
    """A file that is too short is repeated, by its lengths alone so that no copy is cached."""
    if args.background_trace:
        lines = read_trace(args.background_trace, limit=count).requests
        sizes = (Request(0, each.prompt_tokens, each.output_tokens) for each in cycle(lines))
        lines += islice(sizes, count - len(lines))
    else:
        lines = generate(args.background_workload or _DEFAULT, count, args.seed + 1)
    return [
        replace(each, arrival_s=0.0, session=None, pause_s=None, priority=None, background=True)
        for each in lines
    ]


def with_backlog(interactive: Sequence[Request], backlog: Sequence[Request]) -> list[Request]:
    """It follows the first request, or the gateway would rightly give it the whole idle fleet."""
    return [interactive[0], *backlog, *interactive[1:]]
