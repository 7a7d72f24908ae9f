"""The flags that shape a simulated engine, shared by `engine`, `simulate` and `sweep`."""

import argparse
from dataclasses import fields
from pathlib import Path

import orjson

from gateway.errors import UserError
from gateway.files.reading import read_text
from loadgen.engine.model import EngineSpec
from loadgen.engine.timing import StepTime
from loadgen.flags import between

_MAX_TERM_MS = 1e6


def add_engine_arguments(parser: argparse.ArgumentParser) -> None:
    """Each command has its own flag for the size of the KV cache."""
    group = parser.add_argument_group("simulated engine")
    default = EngineSpec()
    for flag, value, meaning in (
        ("--max-sequences", default.max_sequences, "the most sequences in a batch"),
        ("--max-step-tokens", default.max_step_tokens, "the most tokens computed in one step"),
        ("--block-tokens", default.block_tokens, "tokens in a KV block"),
    ):
        group.add_argument(
            flag,
            type=between(int, 1, 10**9),
            default=value,
            metavar="N",
            help=f"{meaning} (default: {value})",
        )
    group.add_argument(
        "--no-prefix-caching", action="store_true", help="never share or reuse a prompt's blocks"
    )
    group.add_argument(
        "--step-time",
        type=Path,
        metavar="FILE",
        help=f"JSON with {', '.join(each.name for each in fields(StepTime))} "
        "(default: Llama-2-70B on two A100s)",
    )


def engine_spec(args: argparse.Namespace, kv_tokens: int) -> EngineSpec:
    if kv_tokens < args.block_tokens:
        raise UserError(
            f"a KV cache of {kv_tokens} tokens is less than --block-tokens ({args.block_tokens})"
        )
    return EngineSpec(
        kv_tokens=kv_tokens,
        block_tokens=args.block_tokens,
        max_sequences=args.max_sequences,
        max_step_tokens=args.max_step_tokens,
        prefix_caching=not args.no_prefix_caching,
        step_time=load_step_time(args.step_time) if args.step_time else StepTime(),
    )


def load_step_time(path: Path) -> StepTime:
    """Other keys, such as notes on the hardware, are ignored."""
    try:
        document = orjson.loads(read_text(path))
    except orjson.JSONDecodeError as error:
        raise UserError(f"{path}, line {error.lineno}: not JSON ({error.msg})") from None
    terms = {}
    for field in fields(StepTime):
        value = document.get(field.name) if isinstance(document, dict) else None
        if value is None:
            raise UserError(f"{path}: {field.name} is missing")
        if type(value) not in (int, float) or not 0 <= value <= _MAX_TERM_MS:
            raise UserError(f"{path}: {field.name} must be a number from 0 to {_MAX_TERM_MS:g}")
        terms[field.name] = float(value)
    if not any(terms.values()):
        raise UserError(f"{path}: every term is 0, so a step would take no time")
    return StepTime(**terms)
