"""The flags that say how to read a trace file."""

import argparse
import math

from gateway.traces.times import NS_PER_UNIT
from gateway.traces.trace import ReadOptions

FIELDS = (
    "time",
    "prompt",
    "output",
    "text",
    "model",
    "session",
    "pause",
    "pause_after",
    "tenant",
    "priority",
    "status",
    "hash_ids",
)


def add_read_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading a trace (only where the file leaves it open)")
    group.add_argument(
        "--column",
        action="append",
        type=_column,
        metavar="FIELD=NAME",
        help=f"the column or dotted JSON key that holds a field ({', '.join(FIELDS)})"
        "; a length may also be a sum, A+B, or a number; may be repeated",
    )
    group.add_argument("--time-unit", choices=NS_PER_UNIT, help="of numeric times")
    group.add_argument("--date-order", choices=("dmy", "mdy"), help="of dates such as 01/02/2024")
    group.add_argument(
        "--decimal-mark", choices=("point", "comma"), help="of numbers such as 1.234"
    )
    group.add_argument("--encoding", metavar="NAME", help="a legacy code page, such as cp1251")
    group.add_argument(
        "--hash-block-tokens", type=_block_tokens, metavar="N", help="that one of hash_ids covers"
    )


def read_options(args: argparse.Namespace) -> ReadOptions:
    return ReadOptions(
        dict(args.column or ()),
        args.time_unit,
        args.date_order,
        args.decimal_mark,
        args.encoding,
        args.hash_block_tokens,
    )


def time_window(text: str) -> tuple[float, float | None]:
    try:
        start, end = text.split(":")
        start_s, end_s = float(start or 0), float(end or math.inf)
        if 0 <= start_s < end_s:
            return start_s, end_s if end_s < math.inf else None
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected START:END in seconds, such as 60:180; got {text!r}")


def _block_tokens(text: str) -> int:
    if not (text.isdecimal() and len(text) < 8 and int(text)):
        raise argparse.ArgumentTypeError(f"expected a number of tokens, such as 64; got {text!r}")
    return int(text)


def _column(text: str) -> tuple[str, str]:
    field, equals, name = text.partition("=")
    field = field.strip().lower()
    if not equals or field not in FIELDS:
        raise argparse.ArgumentTypeError(
            f"expected FIELD=NAME, where FIELD is one of {', '.join(FIELDS)}; got {text!r}"
        )
    return field, name.strip()
