"""`sortedf-load report`: one HTML page that compares runs, or one of its plots."""

import argparse
import sys
from importlib.util import find_spec
from pathlib import Path

from gateway.errors import UserError
from gateway.files.writing import STDOUT, check_writable, write_output
from loadgen.report.comparison import compare, featured, unlike_settings
from loadgen.results import Result
from loadgen.results.file import SweepSummary, read_result
from loadgen.results.table import printable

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
    results = _read(args.results)
    for label, names in unlike_settings(results).items():
        groups = dict.fromkeys(name.partition(".")[0] for name in names)
        print(
            f"warning: the results labelled {printable(label)} differ in "
            f"{printable(', '.join(groups))}, so they are numbered and kept apart",
            file=sys.stderr,
        )
    comparisons = compare(results)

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


def _read(paths: list[Path]) -> list[Result]:
    results = []
    for path in paths:
        try:
            results.append(read_result(path))
        except SweepSummary as error:
            print(f"note: {error}", file=sys.stderr)
    if not results:
        raise UserError("there is no result file among these")
    return results
