"""`sortedf-load simulate`: one policy on one workload, in virtual time."""

import argparse
import sys
from dataclasses import replace

from gateway.errors import UserError
from loadgen.engine.options import named_machine
from loadgen.engine.timing import UNIT_STEPS
from loadgen.forecast.engine import add_source_arguments, assume_engine
from loadgen.offline.bound import area_bound
from loadgen.offline.program import lp_bound, optimum
from loadgen.results.options import add_output_arguments, check_outputs, write_outputs
from loadgen.simulator.arms import ARMS, add_setup_arguments, setup_from
from loadgen.simulator.paper import paper_engine
from loadgen.workload.options import add_workload_arguments, load_workload

_BOUNDS = {"area": area_bound, "lp": lp_bound, "optimum": optimum}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--policy",
        choices=ARMS,
        default="sorted-f",
        metavar="NAME",
        help=f"{', '.join(ARMS)}. bare (round robin), least-connections and sticky are plain "
        "balancers (default: sorted-f)",
    )
    parser.add_argument(
        "--paper-model",
        action="store_true",
        help="exact lengths, one time unit a step, no guard, and no cap but the KV budget",
    )
    parser.add_argument(
        "--bound",
        choices=_BOUNDS,
        help="with --paper-model and a burst, also give the distance from this lower bound",
    )
    add_source_arguments(parser)
    add_setup_arguments(parser)
    add_workload_arguments(parser)
    add_output_arguments(parser)


def run(args: argparse.Namespace) -> int:
    check_outputs(args, args.fit, args.background_trace)
    if args.paper_model and (args.fit or args.probe):
        raise UserError("--paper-model has no step time for --fit or --probe to give")
    kv_tokens = args.kv_budget or named_machine(args).spec.kv_tokens
    if args.paper_model:
        spec = replace(paper_engine(kv_tokens), step_time=UNIT_STEPS)
        args.max_context = min(args.max_context or kv_tokens, kv_tokens)
    else:
        engine = assume_engine(args)
        print(engine.opening, file=sys.stderr)
        spec = engine.spec
    workload = load_workload(args)
    if args.bound and (not args.paper_model or args.engines > 1 or workload.requests[-1].arrival_s):
        raise UserError("--bound needs --paper-model, one engine and a burst (--burst)")
    bound = _BOUNDS[args.bound](workload.requests, kv_tokens) if args.bound else None
    setup = replace(setup_from(args, spec), paper_model=args.paper_model)
    result = setup.run(args.policy, workload.requests)
    result.settings |= workload.settings
    total = sum(record.latency_s or 0 for record in result.records)
    if bound:
        result.counters["lower_bound_steps"] = int(bound)
    write_outputs(args, result)
    if args.paper_model:
        distance = f", {total / bound:.3f} times the {args.bound} bound" if bound else ""
        print(f"Times are in steps. Total latency: {total:,.0f}{distance}.", file=sys.stderr)
    return 0
