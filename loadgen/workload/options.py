"""The flags that choose a workload, shared by every command that needs one.

Steps apply in this order: time window, count, pauses, tenants and classes, arrival times,
background work, context.
"""

import argparse
import random
import sys
from dataclasses import asdict, dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

from gateway.errors import UserError
from gateway.traces import ReadOptions, read_trace
from gateway.traces.options import add_read_arguments, read_options, time_window
from loadgen.flags import between, valid_text
from loadgen.request import Request
from loadgen.workload import arrivals
from loadgen.workload.background import add_background_arguments, background_work, with_backlog
from loadgen.workload.builtin import WORKLOADS, endless
from loadgen.workload.context import fit_to_context
from loadgen.workload.mix import paper_mix
from loadgen.workload.turns import link_turns

MIX = "mix"
_DEFAULT_SESSIONS, _DEFAULT_AGENTS = 500, 50
_MAX_BUILT_IN_REQUESTS = 10_000_000


@dataclass(frozen=True)
class Workload:
    requests: list[Request]  # Never empty. By arrival, from 0.
    notes: list[str]
    settings: dict[str, Any]  # For result files: plain JSON values, and no folder names.
    clipped_share: float = 0.0  # Of its tokens, lost to the limit on context.


def add_workload_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("workload")
    positive = between(float, 1e-9, 1e9)
    source = group.add_mutually_exclusive_group()
    source.add_argument("--trace", type=Path, metavar="FILE", help="replay this file")
    source.add_argument(
        "--workload",
        choices=(MIX, *WORKLOADS),
        metavar="NAME",
        help=f"a synthetic one: {', '.join(WORKLOADS)}, or {MIX} (the default: 80%% short chats "
        "and 20%% summaries)",
    )
    many = between(int, 1, 10**12)
    group.add_argument("--requests", type=many, metavar="N", help="at most this many")
    group.add_argument(
        "--sessions",
        type=many,
        metavar="N",
        help="at most this many, a lone request being one (with neither flag: all of a trace, "
        f"{_DEFAULT_AGENTS} agents, or else {_DEFAULT_SESSIONS})",
    )
    group.add_argument(
        "--max-pause",
        type=between(float, 0, 1e9),
        metavar="SECONDS",
        help="shorten longer pauses between a session's turns",
    )
    group.add_argument(
        "--tenant",
        action="append",
        type=_share,
        metavar="NAME[=SHARE]",
        help="deal the sessions out to tenants at random; repeat it for each",
    )
    group.add_argument(
        "--priority",
        action="append",
        type=_share,
        metavar="CLASS[=SHARE]",
        help="deal the sessions out to priority classes at random; repeat it for each",
    )
    add_background_arguments(parser)
    group.add_argument(
        "--deadline",
        type=between(float, 1e-3, 86_400),
        metavar="SECONDS",
        help="tell the gateway that a later answer is useless, and count those in time",
    )
    group.add_argument(
        "--timeout",
        type=between(float, 1e-3, 1e7),
        metavar="SECONDS",
        help="hang up on a request that takes longer (default: never)",
    )
    timing = group.add_mutually_exclusive_group()
    timing.add_argument(
        "--rate",
        type=positive,
        metavar="R",
        help="requests or sessions a second: scales a trace's times, or draws Poisson arrivals",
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
        type=time_window,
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
    source, requests, notes = _from_trace(args) if args.trace else _built_in(args)
    requests = _shaped(requests, args)
    requests, timing = _timed(requests, args)
    if args.background:
        requests = with_backlog(requests, background_work(args, args.background))
    tokens = _total_tokens(requests)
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
        "max_pause_s": args.max_pause,
        "tenants": args.tenant and dict(args.tenant),
        "priorities": args.priority and dict(args.priority),
        "background": args.background,
        "deadline_s": args.deadline,
        "timeout_s": args.timeout,
        "seed": args.seed,
        "reading": {name: value for name, value in asdict(read_options(args)).items() if value},
    }
    return Workload(requests, notes, settings, 1 - _total_tokens(requests) / max(1, tokens))


def _built_in(args: argparse.Namespace) -> tuple[str, list[Request], list[str]]:
    if args.time_window or args.time_scale or read_options(args) != ReadOptions():
        raise UserError("--time-window, --time-scale and the flags for reading need --trace")
    name = args.workload or MIX
    usual = _DEFAULT_AGENTS if name == "agents" else _DEFAULT_SESSIONS
    count = min(filter(None, (args.sessions, args.requests)), default=usual)
    if count > _MAX_BUILT_IN_REQUESTS:
        raise UserError(f"a synthetic workload stops at {_MAX_BUILT_IN_REQUESTS:,} requests")
    if name == MIX:
        return "synthetic-mix", paper_mix(count, args.seed), []
    turns = chain.from_iterable(islice(endless(name, args.seed), count))
    most = min(args.requests or _MAX_BUILT_IN_REQUESTS, _MAX_BUILT_IN_REQUESTS)
    return f"synthetic-{name}", list(islice(turns, most)), []


def _from_trace(args: argparse.Namespace) -> tuple[str, list[Request], list[str]]:
    trace = read_trace(
        args.trace, read_options(args), window_s=args.time_window, limit=args.requests
    )
    if args.time_scale and not arrivals.mean_rate_per_s(trace.requests):
        raise UserError(f"{args.trace} has no spread of arrival times for --time-scale; use --rate")
    notes = list(trace.notes)
    if (models := len({each.model for each in trace.requests} - {None})) > 1:
        notes.append(f"the trace names {models:,} models, but all its requests go to one")
    requests = trace.requests
    if len({each.priority for each in requests} - {None}) == 1:
        # One class orders nothing, and the server under test may not know its name.
        requests = [replace(each, priority=None) for each in requests]
    return trace.format, requests, notes


def _shaped(requests: list[Request], args: argparse.Namespace) -> list[Request]:
    """Apply --sessions, --max-pause, --tenant and --priority."""
    if not (args.sessions or args.tenant or args.priority or args.max_pause is not None):
        return requests
    deals = [
        (field, dict(shares), random.Random(f"{field}s {args.seed}"))
        for field, shares in (("tenant", args.tenant), ("priority", args.priority))
        if shares
    ]
    dealt: dict[int, dict[str, Any]] = {}  # To each session that is kept.
    shaped = []
    for turn in link_turns(requests):
        request, session = turn.request, turn.number if turn.session is None else turn.session
        if session not in dealt:
            if len(dealt) == args.sessions:
                continue
            dealt[session] = {
                field: rng.choices([*shares], [*shares.values()])[0] for field, shares, rng in deals
            }
        if request.pause_s and args.max_pause is not None:
            request = replace(request, pause_s=min(request.pause_s, args.max_pause))
        shaped.append(replace(request, **dealt[session]))
    return shaped


def _timed(requests: list[Request], args: argparse.Namespace) -> tuple[list[Request], str]:
    has_times = arrivals.mean_rate_per_s(requests) is not None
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


def _total_tokens(requests: list[Request]) -> int:
    return sum(each.prompt_tokens + each.output_tokens for each in requests)


def _share(text: str) -> tuple[str, float]:
    name, _, share = valid_text(text).partition("=")
    if not name.strip():
        raise argparse.ArgumentTypeError(f"expected NAME or NAME=SHARE; got {text!r}")
    return name, between(float, 1e-9, 1e9)(share or "1")
