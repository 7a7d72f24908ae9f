"""The flags that shape a simulated engine, shared by `engine`, `simulate` and `sweep`."""

import argparse
from dataclasses import fields, replace
from pathlib import Path

import orjson

from gateway.errors import UserError
from gateway.files.reading import read_text
from loadgen.engine.machines import DEFAULT_MACHINE, MACHINES, Machine
from loadgen.engine.model import EngineSpec
from loadgen.engine.timing import StepTime
from loadgen.flags import between

_MAX_TERM_MS = 1e6


def add_engine_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("simulated engine")
    group.add_argument(
        "--machine",
        choices=MACHINES,
        metavar="NAME",
        help=f"{', '.join(MACHINES)}. The flags below change it (default: {DEFAULT_MACHINE})",
    )
    group.add_argument(
        "--kv-budget",
        "--kv-tokens",
        type=between(int, 2, 1 << 40),
        metavar="TOKENS",
        help="each engine's KV cache, rounded down to whole blocks",
    )
    for flag, meaning in (
        ("--max-sequences", "the most sequences in a batch"),
        ("--max-step-tokens", "the most tokens computed in one step"),
        ("--block-tokens", "tokens in a KV block"),
    ):
        group.add_argument(flag, type=between(int, 1, 10**9), metavar="N", help=meaning)
    group.add_argument(
        "--no-prefix-caching", action="store_true", help="never share or reuse a prompt's blocks"
    )
    group.add_argument(
        "--step-time",
        type=Path,
        metavar="FILE",
        help=f"JSON with {', '.join(each.name for each in fields(StepTime))}",
    )


def named_machine(args: argparse.Namespace) -> Machine:
    return MACHINES[args.machine or DEFAULT_MACHINE]


def engine_spec(args: argparse.Namespace, base: EngineSpec | None = None) -> EngineSpec:
    """`base`, by default the named machine, with what the flags change."""
    base = base or named_machine(args).spec
    spec = replace(
        base,
        kv_tokens=args.kv_budget or base.kv_tokens,
        block_tokens=args.block_tokens or base.block_tokens,
        max_sequences=args.max_sequences or base.max_sequences,
        max_step_tokens=args.max_step_tokens or base.max_step_tokens,
        prefix_caching=base.prefix_caching and not args.no_prefix_caching,
        step_time=load_step_time(args.step_time) if args.step_time else base.step_time,
    )
    if not spec.usable_tokens:
        raise UserError(
            f"a KV cache of {spec.kv_tokens} tokens is less than --block-tokens "
            f"({spec.block_tokens})"
        )
    return spec


def load_step_time(path: Path) -> StepTime:
    """Other keys, such as notes on the hardware, are ignored."""
    try:
        document = orjson.loads(read_text(path))
    except orjson.JSONDecodeError as error:
        raise UserError(f"{path}, line {error.lineno}: not JSON ({error.msg})") from None
    terms = {}
    for field in fields(StepTime):
        value = document.get(field.name) if isinstance(document, dict) else None
        if value is None and field.default == 0:
            continue
        if value is None:
            raise UserError(f"{path}: {field.name} is missing")
        if type(value) not in (int, float) or not 0 <= value <= _MAX_TERM_MS:
            raise UserError(f"{path}: {field.name} must be a number from 0 to {_MAX_TERM_MS:g}")
        terms[field.name] = float(value)
    if not any(terms.values()):
        raise UserError(f"{path}: every term is 0, so a step would take no time")
    return StepTime(**terms)
