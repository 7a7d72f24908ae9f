"""`sortedf-load report`: one HTML page that compares runs, or says what a request log shows."""

import argparse
import os
import sys
from importlib.util import find_spec
from pathlib import Path

from gateway.errors import UserError
from gateway.files.writing import (
    STDOUT,
    add_json_argument,
    check_writable,
    write_json,
    write_output,
)
from gateway.traces.options import time_window
from loadgen.effect.finding import examine
from loadgen.effect.log import is_request_log
from loadgen.flags import between
from loadgen.report.comparison import compare, featured, unlike_settings
from loadgen.results import Result
from loadgen.results.file import SweepSummary, read_result
from loadgen.results.table import printable
from loadgen.simulator.arms import MAX_ENGINES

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
        help="a file written with --json; the first of each workload is its baseline. Or the "
        "gateway's request log, perhaps after one from observe mode",
    )
    parser.add_argument(
        "-o", "--output", default="report.html", metavar="FILE", help="default: %(default)s"
    )
    parser.add_argument(
        "--plot", choices=list(_NEEDS), help="write only this plot, to a .svg or .png file"
    )
    group = parser.add_argument_group("for a request log")
    group.add_argument(
        "--engines",
        type=between(int, 1, MAX_ENGINES),
        metavar="N",
        help="how many stand behind each address in the log (default: 1)",
    )
    group.add_argument(
        "--time-window",
        type=time_window,
        metavar="START:END",
        help="use this part of each log, in seconds from its first request",
    )
    add_json_argument(parser)


def run(args: argparse.Namespace) -> int:
    if find_spec("matplotlib") is None:
        raise UserError("a report needs matplotlib, the `plot` extra: pip install matplotlib")
    suffix = Path(args.output).suffix.lower().lstrip(".")
    if bool(args.plot) != (suffix in ("svg", "png")):
        raise UserError("--plot and an --output that ends in .svg or .png go together")
    check_writable(args.output, *args.results)
    logs = [path for path in args.results if is_request_log(path)]
    if logs and (args.plot or len(logs) < len(args.results)):
        raise UserError(f"{logs[0]} is a request log, which goes with no --plot or result file")
    if not logs and (args.json or args.engines or args.time_window):
        raise UserError("--json, --engines and --time-window need a request log")
    if logs:
        _report_logs(args)
    else:
        _report_results(args, suffix)
    if args.output != STDOUT:
        print(f"Wrote {args.output}", file=sys.stderr)
    return 0


def _report_logs(args: argparse.Namespace) -> None:
    from loadgen.report.page import render_log_page

    if args.json and os.path.realpath(args.json) == os.path.realpath(args.output):
        raise UserError(f"--json and --output both name {args.json}")
    check_writable(args.json, *args.results)
    print("reading the log, fitting its engines and replaying it", file=sys.stderr)
    document, replay = examine(args.results, args.time_window, args.engines)
    write_output(args.output, render_log_page(document, replay).encode())
    if args.json:
        write_json(args.json, document)
    screen = sys.stderr if STDOUT in (args.json, args.output) else sys.stdout
    for finding in filter(None, (document["against_observe"], document["replay"])):
        print(finding["headline"], *finding["sentences"], sep="\n  ", file=screen)


def _report_results(args: argparse.Namespace, suffix: str) -> None:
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
