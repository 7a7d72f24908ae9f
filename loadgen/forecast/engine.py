"""Which engine to simulate: a named machine, one fitted to a log, or one that was probed."""

import argparse
import asyncio
import os
import sys
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import orjson

from gateway.errors import UserError
from gateway.traces import read_trace
from gateway.traces.options import read_options
from loadgen.client.probe import probe
from loadgen.engine.machines import MACHINES, TYPICAL_MACHINE
from loadgen.engine.model import EngineSpec
from loadgen.engine.options import engine_spec, named_machine
from loadgen.flags import valid_text
from loadgen.forecast.fit import POOR_FIT, fit_engine
from loadgen.results.table import printable

_HOW_TO_NAME = "--machine NAME, --fit LOG or --probe URL"


@dataclass(frozen=True)
class Assumed:
    spec: EngineSpec
    title: str
    doubt: str = ""  # Why it may not be the operator's engine.

    def __str__(self) -> str:
        spec = self.spec
        return (
            f"{self.title}, with {spec.usable_tokens:,} KV tokens, {spec.max_sequences:,} "
            f"sequences and steps from {spec.step_time.base_ms:.3g} ms"
        )

    @property
    def opening(self) -> str:
        return f"Engine: {self}. {self.doubt}".strip()


def add_source_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("your own engine")
    source = group.add_mutually_exclusive_group()
    source.add_argument(
        "--fit",
        type=Path,
        metavar="LOG",
        help="take the step time and limits from a log with the times of its answers",
    )
    source.add_argument(
        "--probe",
        type=valid_text,
        metavar="URL",
        help="take the step time and cache size from a short probe of this idle engine",
    )
    group.add_argument("--model", type=valid_text, help="to probe (default: the first listed)")
    group.add_argument("--api-key", metavar="KEY", help="for the probe (default: $OPENAI_API_KEY)")


def assume_engine(args: argparse.Namespace) -> Assumed:
    """Also caps `--max-context` at what that engine takes."""
    if args.step_time and (args.fit or args.probe):
        flag = "--fit" if args.fit else "--probe"
        raise UserError(f"{flag} and --step-time both give the step time; choose one")
    assumed = _fitted(args) if args.fit else _probed(args) if args.probe else _named(args)
    if args.fit or args.probe:
        terms = {name: float(f"{ms:.3g}") for name, ms in asdict(assumed.spec.step_time).items()}
        print(f"For a --step-time file: {orjson.dumps(terms).decode()}", file=sys.stderr)
    args.max_context = min(filter(None, (args.max_context, assumed.spec.longest_tokens)))
    return assumed


def _named(args: argparse.Namespace) -> Assumed:
    spec, title = engine_spec(args), named_machine(args).title
    if args.step_time:
        title = f"the step time of {_shown(args.step_time)}"
    if args.machine or (args.step_time and args.kv_budget):
        return Assumed(spec, title)
    part = "Its cache" if args.step_time else "Its speed" if args.kv_budget else "That"
    return Assumed(spec, title, f"{part} is only the default: name yours with {_HOW_TO_NAME}.")


def _fitted(args: argparse.Namespace) -> Assumed:
    options = read_options(args) if args.trace in (None, args.fit) else None
    log = read_trace(args.fit, options).requests
    prior = engine_spec(args, MACHINES[args.machine or TYPICAL_MACHINE].spec)
    if not args.machine:
        prior = replace(prior, context_tokens=None)
    print(f"fitting the engine to {_shown(args.fit)}", file=sys.stderr)
    fitted = fit_engine(
        log,
        prior,
        args.engines,
        find_cache=not args.kv_budget,
        find_sequences=not args.max_sequences,
        hidden_engines=args.engines if any(e.observed and e.observed.opaque for e in log) else 1,
    )
    title = (
        f"fitted to {fitted.requests:,} requests of {_shown(args.fit)} "
        f"(half of them within {fitted.median_miss:.0%})"
    )
    doubts = []
    if fitted.median_miss > POOR_FIT:
        doubts.append(
            "That is a poor fit: check --engines, and that the log has all their traffic."
        )
    if not (args.kv_budget or args.machine or fitted.shows_cache):
        doubts.append("The log does not show the cache's size: give it with --kv-budget TOKENS.")
    if fitted.named_engines > args.engines:
        count = fitted.named_engines
        doubts.append(f"It is the busiest of the log's {count}: for all, give --engines {count}.")
    return Assumed(fitted.spec, title, " ".join(doubts))


def _probed(args: argparse.Namespace) -> Assumed:
    key = args.api_key or os.environ.get("OPENAI_API_KEY")
    found = asyncio.run(probe(args.probe, model=args.model, api_key=key))
    if not (kv_tokens := args.kv_budget or found.kv_tokens):
        raise UserError("the engine does not report its KV cache size; pass --kv-budget TOKENS")
    base = replace(
        named_machine(args).spec,
        kv_tokens=kv_tokens,
        step_time=found.step_time,
        context_tokens=found.context_tokens,
    )
    return Assumed(engine_spec(args, base), f"as probed (within {found.worst_error:.0%})")


def _shown(path: Path) -> str:
    return printable(valid_text(path.name))
