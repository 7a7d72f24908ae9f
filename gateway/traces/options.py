"""The flags that say how to read a trace file."""

import argparse

from gateway.traces.times import NS_PER_UNIT
from gateway.traces.trace import ReadOptions

FIELDS = ("time", "prompt", "output", "model")


def add_read_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading a trace (only where the file leaves it open)")
    group.add_argument(
        "--column",
        action="append",
        type=_column,
        metavar="FIELD=NAME",
        help=f"the column or JSON key that holds a field ({', '.join(FIELDS)}); may be repeated",
    )
    group.add_argument("--time-unit", choices=NS_PER_UNIT, help="of numeric times")
    group.add_argument("--date-order", choices=("dmy", "mdy"), help="of dates such as 01/02/2024")
    group.add_argument(
        "--decimal-mark", choices=("point", "comma"), help="of numbers such as 1.234"
    )
    group.add_argument("--encoding", metavar="NAME", help="a legacy code page, such as cp1251")


def read_options(args: argparse.Namespace) -> ReadOptions:
    return ReadOptions(
        dict(args.column or ()), args.time_unit, args.date_order, args.decimal_mark, args.encoding
    )


def _column(text: str) -> tuple[str, str]:
    field, equals, name = text.partition("=")
    field = field.strip().lower()
    if not equals or field not in FIELDS:
        raise argparse.ArgumentTypeError(
            f"expected FIELD=NAME, where FIELD is one of {', '.join(FIELDS)}; got {text!r}"
        )
    return field, name.strip()
