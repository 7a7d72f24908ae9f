"""`sortedf-load engine`: serve a simulated OpenAI-compatible engine."""

import argparse
import asyncio
import signal
import sys
from contextlib import AsyncExitStack

import uvloop

from gateway.errors import UserError
from gateway.files.limit import raise_limit
from loadgen.engine.options import add_engine_arguments, engine_spec
from loadgen.engine.runner import Runner
from loadgen.engine.server import DEFAULT_MODEL, EngineServer
from loadgen.flags import between, valid_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--host", default="127.0.0.1", help="default: %(default)s")
    parser.add_argument(
        "--port", type=between(int, 0, 65535), default=8000, help="default: %(default)s"
    )
    parser.add_argument(
        "--model", type=valid_text, default=DEFAULT_MODEL, help="its name (default: %(default)s)"
    )
    parser.add_argument(
        "--max-context",
        type=between(int, 2, 10**12),
        metavar="TOKENS",
        help="the longest prompt plus output (default: the machine's, or the whole cache)",
    )
    parser.add_argument(
        "--speed",
        type=between(float, 1e-3, 1e6),
        default=1.0,
        metavar="F",
        help="run F times faster than the step time says (default: 1)",
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="of answer lengths that no request sets"
    )
    add_engine_arguments(parser)


def run(args: argparse.Namespace) -> int:
    spec = engine_spec(args)
    if (args.max_context or 0) > spec.usable_tokens:
        raise UserError(f"--max-context is more than the KV cache of {spec.usable_tokens} tokens")
    raise_limit()
    server = EngineServer(Runner(spec, args.speed), args.model, args.max_context, args.seed)
    uvloop.run(_serve(server, args.host, args.port))
    return 0


async def _serve(server: EngineServer, host: str, port: int) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with AsyncExitStack() as stack:
        try:
            url = await stack.enter_async_context(server.listen(host, port))
        except (OSError, UnicodeError) as error:
            raise UserError(f"cannot listen on --host {host} --port {port}: {error}") from None
        kv_tokens = server.runner.model.spec.usable_tokens
        print(f"Simulated engine with {kv_tokens:,} KV tokens on {url}", file=sys.stderr)
        await stop.wait()
