"""A short chat beside a long one, neither with `max_tokens`, on a running llama.cpp server."""

import argparse
import asyncio
import time
from collections.abc import Iterator, Sequence
from statistics import median

import aiohttp
import uvloop

from benchmarks.common import print_table
from loadgen import processes

_ROUTE = "/v1/chat/completions"


def chat(text: str, **fields: object) -> dict[str, object]:
    return {"messages": [{"role": "user", "content": text}], "temperature": 0, **fields}


async def short_chat_s(url: str, stream: bool) -> float:
    endless = chat("Tell a long story.", stream=True, ignore_eos=True)
    async with aiohttp.ClientSession(url, raise_for_status=True) as http:
        async with http.post(_ROUTE, json=endless) as long:
            await long.content.readany()
            await asyncio.sleep(0.5)
            began_s = time.monotonic()
            async with http.post(_ROUTE, json=chat("Say hi", stream=stream)) as short:
                assert b'"stop"' in await short.read()
            took_s = time.monotonic() - began_s
        await asyncio.sleep(1)  # For the engine to notice the hang-up.
    return took_s


def rows(url: str, rounds: int) -> Iterator[Sequence[object]]:
    with processes.gateway(url) as gateway:
        for stream in (True, False):
            pairs = [
                [uvloop.run(short_chat_s(each, stream)) for each in (url, gateway.url)]
                for _ in range(rounds)
            ]
            direct_s, gated_s = map(median, zip(*pairs, strict=True))
            yield "streamed" if stream else "whole", direct_s, gated_s, gated_s / direct_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--url", required=True)
    parser.add_argument("--rounds", type=int, default=7)
    args = parser.parse_args()
    header = ("Short chat", "Directly, s", "Through the gateway, s", "Ratio")
    print_table("Medians", header, rows(args.url, args.rounds))


if __name__ == "__main__":
    main()
