"""The flags that choose a workload, shared by every command that needs one.

Steps apply in this order: time window, count, arrival times, context.
"""

import argparse
import math
import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from gateway.errors import UserError
from gateway.traces import ReadOptions, read_trace
from gateway.traces.options import add_read_arguments, read_options
from loadgen.flags import between, valid_text
from loadgen.request import Request
from loadgen.workload import arrivals
from loadgen.workload.context import fit_to_context
from loadgen.workload.mix import paper_mix

DEFAULT_MIX_REQUESTS = 500
MAX_MIX_REQUESTS = 10_000_000


@dataclass(frozen=True)
class Workload:
    requests: list[Request]  # Never empty. By arrival, from 0.
    notes: list[str]
    settings: dict[str, Any]  # For result files: plain JSON values, and no folder names.


def add_workload_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("workload")
    positive = between(float, 1e-9, 1e9)
    group.add_argument(
        "--trace",
        type=Path,
        metavar="FILE",
        help="replay this file (default: a synthetic mix of 80%% short and 20%% long requests)",
    )
    group.add_argument(
        "--requests",
        type=between(int, 1, 10**12),
        metavar="N",
        help=f"how many (default: all of a trace, or {DEFAULT_MIX_REQUESTS} of the mix)",
    )
    timing = group.add_mutually_exclusive_group()
    timing.add_argument(
        "--rate",
        type=positive,
        metavar="R",
        help="mean requests a second: scales a trace's times, or else draws Poisson arrivals",
    )
    timing.add_argument(
        "--burst",
        action="store_true",
        help="all arrive at once (the default where there are no times and no --rate)",
    )
    timing.add_argument(
        "--time-scale",
        type=positive,
        metavar="F",
        help="multiply a trace's times: 0.5 replays it twice as fast",
    )
    group.add_argument(
        "--burstiness",
        type=between(float, 1e-3, 1e6),
        metavar="SHAPE",
        help="draw gamma arrivals at --rate, even for a timed trace; 1: Poisson, less: burstier",
    )
    group.add_argument(
        "--time-window",
        type=_time_window,
        metavar="START:END",
        help="use this part of a trace, in seconds from its first request; either may be left out",
    )
    group.add_argument(
        "--max-context",
        type=between(int, 2, 10**12),
        metavar="TOKENS",
        help="cut requests whose prompt and output together are longer",
    )
    group.add_argument(
        "--seed",
        type=between(int, 0, 2**63 - 1),
        default=0,
        metavar="N",
        help="of everything random (default: 0)",
    )
    add_read_arguments(parser)


def load_workload(args: argparse.Namespace, *, max_context_tokens: int | None = None) -> Workload:
    """Build what the flags ask for, and print the notes to standard error.

    `max_context_tokens` is the default for `--max-context`.
    """
    if args.burstiness and not args.rate:
        raise UserError("--burstiness needs --rate")
    source, requests, notes = _from_trace(args) if args.trace else _from_mix(args)
    requests, timing = _timed(requests, args)
    if context_tokens := args.max_context or max_context_tokens:
        fitted = [fit_to_context(request, context_tokens) for request in requests]
        notes += _context_notes(requests, fitted, context_tokens)
        requests = fitted
    for note in notes:
        print(f"note: {note}", file=sys.stderr)
    settings = {
        "trace": args.trace and valid_text(args.trace.name),
        "format": source,
        "requests": len(requests),
        "arrivals": timing,
        "rate_per_s": args.rate,
        "burstiness": args.burstiness,
        "time_scale": args.time_scale,
        "time_window_s": args.time_window and list(args.time_window),
        "max_context_tokens": context_tokens,
        "seed": args.seed,
        "reading": {name: value for name, value in asdict(read_options(args)).items() if value},
    }
    return Workload(requests, notes, settings)


def _from_mix(args: argparse.Namespace) -> tuple[str, list[Request], list[str]]:
    if args.time_window or args.time_scale or read_options(args) != ReadOptions():
        raise UserError("--time-window, --time-scale and the flags for reading need --trace")
    count = args.requests or DEFAULT_MIX_REQUESTS
    if count > MAX_MIX_REQUESTS:
        raise UserError(f"--requests: the synthetic mix stops at {MAX_MIX_REQUESTS:,}")
    return "synthetic-mix", paper_mix(count, args.seed), []


def _from_trace(args: argparse.Namespace) -> tuple[str, list[Request], list[str]]:
    trace = read_trace(args.trace, read_options(args))
    requests, notes = trace.requests, list(trace.notes)
    duration_s = requests[-1].arrival_s
    if not duration_s and (args.time_window or args.time_scale):
        raise UserError(
            f"{args.trace} has no spread of arrival times for --time-window or --time-scale; "
            "use --requests and --rate"
        )
    if args.time_window:
        start_s, end_s = args.time_window
        requests = arrivals.in_window(requests, start_s, end_s or math.inf)
        if not requests:
            raise UserError(
                f"--time-window holds no request: {args.trace} runs from 0 to {duration_s:g} s"
            )
    if args.requests and args.requests > len(requests):
        notes.append(f"--requests is {args.requests:,}, but there are only {len(requests):,}")
    return trace.format, requests[: args.requests], notes


def _timed(requests: list[Request], args: argparse.Namespace) -> tuple[list[Request], str]:
    has_times = requests[-1].arrival_s > 0
    if args.rate and (args.burstiness or not has_times):
        shape = args.burstiness or 1.0
        drawn = arrivals.with_arrivals(requests, args.rate, args.seed, shape)
        return drawn, "poisson" if shape == 1 else "gamma"
    if args.burst or not has_times:
        return arrivals.scale_times(requests, 0), "burst"
    if args.rate:
        return arrivals.at_rate(requests, args.rate), "trace"
    if args.time_scale:
        return arrivals.scale_times(requests, args.time_scale), "trace"
    return requests, "trace"


def _context_notes(before: list[Request], after: list[Request], context_tokens: int) -> list[str]:
    cut = [(old, new) for old, new in zip(before, after, strict=True) if new is not old]
    if not cut:
        return []
    note = f"clipped {len(cut):,} of {len(before):,} requests"
    note += f" to a context of {context_tokens:,} tokens"
    if replaced := sum(old.messages is not new.messages for old, new in cut):
        note += f"; made-up text stands in for {replaced:,} of their prompts"
    return [note]


def _time_window(text: str) -> tuple[float, float | None]:
    try:
        start, end = text.split(":")
        start_s, end_s = float(start or 0), float(end or math.inf)
        if 0 <= start_s < end_s:
            return start_s, end_s if end_s < math.inf else None
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected START:END in seconds, such as 60:180; got {text!r}")
