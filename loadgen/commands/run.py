"""`sortedf-load run`: send Poisson load or replay a trace to a URL."""

import argparse
import os
import re
import sys

import uvloop

from gateway.errors import UserError
from loadgen.client import LoadOptions, run_load
from loadgen.client.progress import Tally, show_progress, stop_on_signals, warnings
from loadgen.client.target import Target, discover
from loadgen.flags import valid_text
from loadgen.request import Request
from loadgen.results import Result
from loadgen.results.options import add_output_arguments, check_outputs, write_outputs
from loadgen.workload.options import add_workload_arguments, load_workload

_TEMPLATE_TOKENS = 64  # Left free in the context for what a chat template adds.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("sending")
    group.add_argument(
        "--url",
        action="append",
        required=True,
        type=valid_text,
        help="an OpenAI-compatible server; repeat it to send to several in turn",
    )
    group.add_argument("--model", type=valid_text, help="default: the first in /v1/models")
    group.add_argument("--api-key", metavar="KEY", help="default: $OPENAI_API_KEY")
    group.add_argument(
        "--api",
        choices=("chat", "completions"),
        help="default: chat, or completions with --token-ids",
    )
    group.add_argument("--no-stream", action="store_true", help="ask for whole answers")
    group.add_argument("--token-ids", action="store_true", help="send prompts as token ids")
    group.add_argument(
        "--hide-lengths",
        action="store_true",
        help="give output lengths in a field that only the simulated engine reads, "
        "not as max_tokens with ignore_eos",
    )
    group.add_argument(
        "--client", choices=("aiohttp", "openai"), default="aiohttp", help="default: %(default)s"
    )
    group.add_argument(
        "--session-header",
        type=_header_name,
        metavar="NAME",
        help="name each turn's session in this header, such as x-sortedf-session",
    )
    add_workload_arguments(parser)
    add_output_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if args.token_ids and args.api == "chat":
        raise UserError("--token-ids needs --api completions: a chat takes only text")
    check_outputs(args, args.background_trace)
    options = LoadOptions(
        model=args.model,
        api_key=args.api_key or os.environ.get("OPENAI_API_KEY"),
        api=args.api or ("completions" if args.token_ids else "chat"),
        stream=not args.no_stream,
        token_ids=args.token_ids,
        hide_lengths=args.hide_lengths,
        client=args.client,
        timeout_s=args.timeout,
        seed=args.seed,
        session_header=args.session_header,
        deadline_s=args.deadline,
    )
    targets = [uvloop.run(discover(url, options)) for url in args.url]
    workload = load_workload(args, max_context_tokens=_context_tokens(targets, options))
    if options.api != "chat" and any(each.messages for each in workload.requests):
        raise UserError(f"{args.trace} holds real messages, which only --api chat can send")
    tally = Tally(len(workload.requests))
    label = args.label or ", ".join(each.public_url.partition("://")[2] for each in targets)
    result = uvloop.run(_send(workload.requests, args.url, options, label, tally))
    result.settings = workload.settings | result.settings
    result.ttft_goal_s, result.tpot_goal_s = args.ttft_goal, args.tpot_goal
    write_outputs(args, result)
    for warning in warnings(result, tally):
        print(f"warning: {warning}", file=sys.stderr)
    return 130 if result.interrupted else 0 if tally.completed else 1


async def _send(
    requests: list[Request], urls: list[str], options: LoadOptions, label: str, tally: Tally
) -> Result:
    with show_progress({label: tally}):
        return await run_load(
            requests, urls, options, label=label, tally=tally, stop=stop_on_signals()
        )


def _header_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_-]+", text):
        raise argparse.ArgumentTypeError(f"expected a name such as x-session-id; got {text!r}")
    return text


def _context_tokens(targets: list[Target], options: LoadOptions) -> int | None:
    tokens = min((each.context_tokens for each in targets if each.context_tokens), default=None)
    if tokens and options.api == "chat":
        return tokens - min(_TEMPLATE_TOKENS, tokens // 8)
    return tokens
