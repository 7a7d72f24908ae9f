"""`sortedf-load inspect`: what a trace holds."""

import argparse
import sys
from pathlib import Path
from typing import Any

from gateway.files.writing import STDOUT, add_json_argument, check_writable, write_json
from gateway.traces import read_trace
from gateway.traces.options import add_read_arguments, read_options, time_window
from loadgen.flags import between
from loadgen.workload.summary import PEAK_WINDOW_S, summarize


def add_arguments(parser: argparse.ArgumentParser) -> None:
    file = parser.add_mutually_exclusive_group(required=True)
    file.add_argument(
        "file", nargs="?", type=Path, metavar="FILE", help="a trace; its format is detected"
    )
    file.add_argument(
        "--trace", type=Path, metavar="FILE", help="the same, as other commands say it"
    )
    parser.add_argument(
        "--time-window", type=time_window, metavar="START:END", help="only this part, in seconds"
    )
    parser.add_argument(
        "--requests", type=between(int, 1, 10**12), metavar="N", help="only the first N"
    )
    add_json_argument(parser)
    add_read_arguments(parser)


def run(args: argparse.Namespace) -> int:
    path = args.file or args.trace
    check_writable(args.json, path)
    trace = read_trace(path, read_options(args), window_s=args.time_window, limit=args.requests)
    summary = summarize(trace)
    for note in summary["notes"]:
        print(f"note: {note}", file=sys.stderr)
    if args.json:
        write_json(args.json, summary)
    if args.json != STDOUT:
        print(_facts(summary), _lengths(summary), sep="\n\n")
    return 0


def _facts(summary: dict[str, Any]) -> str:
    facts = {"Format": summary["format"], "Requests": f"{summary['requests']:,}"}
    if summary["skipped_rows"]:
        facts["Skipped rows"] = f"{summary['skipped_rows']:,}"
    for key in ("sessions", "tenants"):
        if summary[key]:
            facts[key.capitalize()] = f"{summary[key]:,}"
    if not summary["has_common_clock"]:
        facts["Duration"] = f"{summary['duration_s']:,.3f} s for the longest session"
    elif summary["rate_per_s"]:
        facts["Duration"] = f"{summary['duration_s']:,.3f} s"
        facts["Rate"] = f"{summary['rate_per_s']:,.4g} a second"
    else:
        facts["Duration"] = "none: all arrive at once"
    if summary["peak_rate_per_s"]:
        facts["Rate"] += f"; {summary['peak_rate_per_s']:,.4g} in the busiest {PEAK_WINDOW_S} s"
    facts["Tokens"] = f"{summary['prompt_tokens']:,} prompt, {summary['output_tokens']:,} output"
    if summary["shared_prefix_tokens"] is None:
        facts["Shared prefixes"] = "not recorded"
    else:
        share = summary["shared_prefix_tokens"] / summary["prompt_tokens"]
        facts["Shared prefixes"] = f"{share:.1%} of prompt tokens repeat an earlier prefix"
    if summary["requests_with_messages"]:
        facts["Real prompts"] = f"{summary['requests_with_messages']:,}"
    if models := summary["top_models"]:
        # Escaped, so that a name can neither drive the terminal nor fail to encode.
        facts["Top models"] = ", ".join(
            f"{name[:60]!a} {count:,}" for name, count in models.items()
        )
    return "\n".join(f"{label:<17}{text}" for label, text in facts.items())


def _lengths(summary: dict[str, Any]) -> str:
    lengths = summary["lengths"]
    lines = ["Length" + "".join(f"{heading:>11}" for heading in lengths["total"])]
    for name, spread in lengths.items():
        lines.append(name.ljust(6) + "".join(f"{value:>11,.0f}" for value in spread.values()))
    return "\n".join(lines)
