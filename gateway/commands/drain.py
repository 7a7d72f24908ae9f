"""`sortedf drain`: asks running gateways to take an engine out of service, or to bring it back."""

import argparse
import asyncio
import os
import re
import ssl
import time
from typing import Any

import orjson

from gateway.backends.fetch import fetch
from gateway.backends.wire import Pool
from gateway.config.settings import http_url
from gateway.errors import UserError
from gateway.server.pages.draining import DRAIN, RESUME

_TIMEOUT_S = 10
_POLL_S = 0.5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("engine", metavar="ENGINE_URL", help="as /status lists it")
    parser.add_argument(
        "--gateway",
        metavar="URL",
        action="append",
        help="repeat it for each replica (default: http://127.0.0.1:9000)",
    )
    parser.add_argument("--ca-file", metavar="FILE", help="PEM authorities for an https gateway")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--wait", action="store_true", help="return once the engine is empty")
    choice.add_argument("--undo", action="store_true", help="bring the engine back")
    parser.epilog = "SORTEDF_ADMIN_KEY holds the gateway's admin key, or one of its trusted keys."


def run(args: argparse.Namespace) -> int:
    if not re.fullmatch("[!-~]+", key := os.environ.get("SORTEDF_ADMIN_KEY", "").strip()):
        raise UserError("set SORTEDF_ADMIN_KEY to the gateway's admin key, or to a trusted key")
    try:
        urls = [http_url(each) for each in args.gateway or ["http://127.0.0.1:9000"]]
    except ValueError as error:
        raise UserError(f"--gateway {error}") from None
    try:
        tls = ssl.create_default_context(cafile=args.ca_file)
    except OSError as error:
        raise UserError(f"{args.ca_file}: no usable CA certificate ({error})") from None
    while True:
        rows = [(url, row) for url in urls for row in asyncio.run(_ask(url, tls, key, args))]
        if not args.wait or all(row["empty"] for _, row in rows):
            break
        time.sleep(_POLL_S)
    for url, row in rows:
        state = "drained, and empty" if row["empty"] else "draining"
        print(f"{url}: engine {row['url']} is {state if row['draining'] else 'back in service'}")
    return 0


async def _ask(
    url: str, tls: ssl.SSLContext, key: str, args: argparse.Namespace
) -> list[dict[str, Any]]:
    pool = Pool(url, tls if url.startswith("https") else None)
    path, headers = RESUME if args.undo else DRAIN, [(b"x-api-key", key.encode())]
    try:
        reply = await fetch(pool, path, headers, _TIMEOUT_S, {"url": args.engine})
    except OSError as error:
        raise UserError(f"{url} cannot be reached: {str(error) or 'no answer in time'}") from None
    finally:
        pool.close()
    if rows := reply.fields().get("engines"):
        return list(rows)
    try:
        message = orjson.loads(reply.body)["error"]["message"]
    except (ValueError, LookupError, TypeError):
        message = "It does not answer as a gateway does."
    raise UserError(f"{url} answers {reply.status}: {message}")
