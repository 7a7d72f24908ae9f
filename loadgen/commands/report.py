"""`sortedf-load report`: one HTML page that compares runs, or one of its plots."""

import argparse
import sys
from importlib.util import find_spec
from pathlib import Path

from gateway.errors import UserError
from gateway.files.writing import STDOUT, check_writable, write_output
from loadgen.report.comparison import compare, featured
from loadgen.results.file import read_result

_NEEDS = {
    "latency": "a completed request",
    "rate": "results with one label at two or more rates",
    "size": "two results of the same workload",
    "backlog": "a result with samples of /metrics",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "results",
        nargs="+",
        type=Path,
        metavar="RESULT",
        help="a file written with --json; the first of each workload is its baseline",
    )
    parser.add_argument(
        "-o", "--output", default="report.html", metavar="FILE", help="default: %(default)s"
    )
    parser.add_argument(
        "--plot", choices=list(_NEEDS), help="write only this plot, to a .svg or .png file"
    )


def run(args: argparse.Namespace) -> int:
    if find_spec("matplotlib") is None:
        raise UserError("a report needs matplotlib, the `plot` extra: pip install matplotlib")
    suffix = Path(args.output).suffix.lower().lstrip(".")
    if bool(args.plot) != (suffix in ("svg", "png")):
        raise UserError("--plot and an --output that ends in .svg or .png go together")
    check_writable(args.output, *args.results)
    comparisons = compare([read_result(path) for path in args.results])

    from loadgen.report.charts import Charts
    from loadgen.report.page import render_page

    if not args.plot:
        write_output(args.output, render_page(comparisons).encode())
    elif image := Charts(comparisons).draw(args.plot, featured(comparisons), suffix):
        write_output(args.output, image)
    else:
        raise UserError(f"--plot {args.plot} needs {_NEEDS[args.plot]}")
    if args.output != STDOUT:
        print(f"Wrote {args.output}", file=sys.stderr)
    return 0
