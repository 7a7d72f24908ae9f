"""The flags that say where a result goes, shared by `run` and `simulate`."""

import argparse
import os
from pathlib import Path

from gateway.errors import UserError
from gateway.files.writing import STDOUT, add_json_argument, check_writable
from loadgen.flags import valid_text
from loadgen.results.file import write_csv, write_result
from loadgen.results.records import Result
from loadgen.results.table import print_results


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    add_json_argument(parser)
    parser.add_argument("--csv", metavar="FILE", help="write one row for each request")
    parser.add_argument(
        "--label", type=valid_text, metavar="TEXT", help="the name in tables and reports"
    )


def check_outputs(args: argparse.Namespace, *inputs: Path | None) -> None:
    """Call this before the work starts."""
    if args.json and args.csv and os.path.realpath(args.json) == os.path.realpath(args.csv):
        raise UserError(f"--json and --csv both name {args.json}")
    for destination in (args.json, args.csv):
        check_writable(destination, args.trace, *inputs)


def write_outputs(args: argparse.Namespace, result: Result) -> None:
    """Apply --label, write the files and print the table, even if a file cannot be written."""
    result.label = args.label or result.label
    try:
        if args.json:
            write_result(args.json, result)
        if args.csv:
            write_csv(args.csv, result)
    finally:
        print_results([result], stderr=STDOUT in (args.json, args.csv))
