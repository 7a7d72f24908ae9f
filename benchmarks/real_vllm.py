"""A real engine with a 4,096-token cache: direct, and through a cold gateway.

backlog    200 requests arrive at once, as random token ids with forced lengths and no streaming.
misstated  The same, behind a proxy that makes the engine's stated cache size ten times wrong.
sessions   Ten sessions of eight turns, whose histories need twice the cache.
"""

import argparse
import asyncio
import random
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from statistics import median

import aiohttp
import numpy as np
import uvloop
from aiohttp import web

from benchmarks.common import COMPARISON, compare, print_table
from loadgen import processes
from loadgen.client import LoadOptions, run_load
from loadgen.request import Request
from loadgen.results import Result, summarize

_CONTEXT_TOKENS = 1024
_STATED_SIZES = re.compile(rb'\b(num_gpu_blocks|kv_cache_size_tokens)="(\d+)"')


def backlog(seed: int) -> list[Request]:
    rng = np.random.default_rng(seed)
    requests = []
    for count, shortest, longest, median_output in ((160, 8, 16, 20), (40, 600, 700, 60)):
        for prompt in rng.integers(shortest, longest + 1, count).tolist():
            output = round(rng.lognormal(np.log(median_output), 0.8))
            requests.append(Request(0, prompt, max(1, min(output, _CONTEXT_TOKENS - prompt))))
    return [requests[index] for index in rng.permutation(len(requests))]


def sessions(_seed: int) -> list[Request]:
    return [
        Request(0, 600 + (30 + 8) * turn, 8, session=str(session), pause_s=0.3 if turn else None)
        for turn in range(8)
        for session in range(10)
    ]


@contextmanager
def misstating(url: str, factor: float) -> Iterator[str]:
    """A proxy that multiplies the cache size on vLLM's metrics page, and changes nothing else."""

    def misstate(size: re.Match[bytes]) -> bytes:
        return b'%b="%d"' % (size[1], round(int(size[2]) * factor))

    async def relay(request: web.BaseRequest) -> web.Response:
        async with aiohttp.request(
            request.method,
            url + request.path_qs,
            data=await request.read() or None,
            headers={"content-type": "application/json"},
        ) as answer:
            body = await answer.read()
        if request.path == "/metrics":
            body = _STATED_SIZES.sub(misstate, body)
        return web.Response(status=answer.status, body=body, content_type=answer.content_type)

    async def start() -> web.ServerRunner:
        runner = web.ServerRunner(web.Server(relay))
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", port, backlog=1024).start()
        return runner

    port, loop = processes.free_port(), asyncio.new_event_loop()
    runner, thread = loop.run_until_complete(start()), threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield f"http://127.0.0.1:{port}"
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.run_until_complete(runner.cleanup())
        loop.close()


def direct(requests: Sequence[Request], url: str) -> Result:
    options = LoadOptions(
        api="completions",
        stream=requests[0].session is not None,
        token_ids=True,
        seed=random.randrange(1 << 30),  # No run finds another's prompts in the cache.
        sample_every_s=None,
    )
    return uvloop.run(run_load(requests, url, options))


def gated(
    requests: Sequence[Request], url: str, flags: Sequence[str] = (), factor: float | None = None
) -> Result:
    with ExitStack() as stack:
        url = stack.enter_context(misstating(url, factor)) if factor else url
        return direct(requests, stack.enter_context(processes.gateway(url, *flags)).url)


_CASES: dict[str, tuple[Callable[[int], list[Request]], dict[str, Callable[..., Result]]]] = {
    "backlog": (
        backlog,
        {"Lengths visible": gated, "Lengths hidden": partial(gated, flags=["--ignore-max-tokens"])},
    ),
    "misstated": (
        backlog,
        {
            "Lengths visible, a tenth of the size stated": partial(gated, factor=0.1),
            "Lengths visible, ten times the size stated": partial(gated, factor=10),
        },
    ),
    "sessions": (sessions, {"Lengths visible": gated}),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("case", nargs="?", choices=_CASES, default="backlog")
    parser.add_argument("--url", required=True, help="an otherwise idle engine")
    parser.add_argument("--workloads", type=int, default=3)
    args = parser.parse_args()
    workload, gateways = _CASES[args.case]
    arms = [("direct", direct), *gateways.items()]
    direct(backlog(99)[:20], args.url)  # Warms it up.
    runs = []
    for seed in range(args.workloads):
        rotated = (arms * 2)[seed % len(arms) :][: len(arms)]
        runs.append({name: run(workload(seed), args.url) for name, run in rotated})
    for name in gateways:
        rows = [
            (str(seed), summarize(run["direct"])["drain_s"], *compare(run[name], run["direct"]))
            for seed, run in enumerate(runs)
        ]
        medians = [median(column) for column in list(zip(*rows, strict=True))[1:]]
        header = ("Workload", "Direct drain, s", *COMPARISON)
        print_table(name, header, [*rows, ("median", *medians)])


if __name__ == "__main__":
    main()
