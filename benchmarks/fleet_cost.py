"""The gateway's CPU on small and large fleets, and in a mass hang-up, beside another checkout."""

import argparse
import asyncio
import gc
import signal
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import uvloop

from benchmarks.common import print_table
from benchmarks.lean.client import body, lean_engine, post
from benchmarks.overhead import cpu_s, cpu_us
from gateway.backends.fetch import fetch
from gateway.backends.wire import Pool
from gateway.files.limit import raise_limit
from loadgen import processes

_FLEETS = (4, 256)
_LOADS = {  # Requests, how many at once, max_tokens, and whether they are streams.
    "CPU us a request": (3000, 32, 500, False),
    "one at a time": (1000, 1, 500, False),
    "a token": (64, 64, 300, True),
}
_HANG_UPS = 18_000


async def fleet_costs(trees: dict[str, dict[str, str]], rounds: int) -> None:
    """All gateways are loaded at the same time, so that a busy machine slows them alike."""
    with ExitStack() as stack:
        engine = stack.enter_context(lean_engine(kv_tokens=10_000_000))
        servers = {
            (name, size): stack.enter_context(
                processes.gateway([f"{engine.url}/engine{each}" for each in range(size)], env=env)
            )
            for size in _FLEETS
            for name, env in trees.items()
            if size == _FLEETS[0] or not env
        }

        async def run(count: int, concurrency: int, tokens: int, stream: bool) -> list[float]:
            loads = (cpu_us(each, count, concurrency, tokens, stream) for each in servers.values())
            return await asyncio.gather(*loads)

        await run(1500, 16, 500, False)  # Warms them up.
        costs = np.array([[await run(*each) for each in _LOADS.values()] for _ in range(rounds)])
    ratios = np.median(costs / costs[..., :1], axis=0).T
    rows = [
        (*key, *(f"{us:.1f} ({times:.2f}x)" for us, times in zip(*row, strict=True)))
        for key, *row in zip(servers, np.median(costs, axis=0).T, ratios, strict=True)
    ]
    print_table(
        f"Median of {rounds} rounds, probes included", ("Gateway", "Engines", *_LOADS), rows
    )


async def hang_up_cost(env: dict[str, str]) -> tuple[float, float]:
    """The longest stall and the whole cost, in ms of CPU, which a busy machine does not stretch."""
    with lean_engine(kv_tokens=400) as engine, processes.gateway(engine.url, env=env) as gateway:
        pool, pages, tasks = Pool(gateway.url, None), Pool(gateway.url, None), []

        async def waiting() -> int:
            return (await fetch(pages, "/status", [], 60)).fields()["backlogs"][0]["waiting"]

        while len(tasks) < _HANG_UPS:
            tasks += [asyncio.create_task(post(pool, body(9999, True))) for _ in range(1000)]
            while await waiting() < len(tasks) - 10:
                await asyncio.sleep(0.2)
        gateway.process.send_signal(signal.SIGSTOP)  # So that it finds them all at once.
        try:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            await asyncio.sleep(1)
        finally:
            used_s = [cpu_s(gateway)]
            gateway.process.send_signal(signal.SIGCONT)
        while len(used_s) < 100 or used_s[-1] - used_s[-100] > 0.1:
            await fetch(pages, "/health", [], 60)
            used_s.append(cpu_s(gateway))
        assert not await waiting()
    return 1000 * float(np.diff(used_s).max()), 1000 * (used_s[-1] - used_s[0])


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="another checkout")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--hang-ups", action="store_true", help="measure the hang-up instead")
    args = parser.parse_args()
    raise_limit()
    gc.disable()
    trees = {str(args.against): {"PYTHONPATH": str(args.against)}} if args.against else {}
    trees["this checkout"] = {}
    if not args.hang_ups:
        await fleet_costs(trees, args.rounds)
        return
    rows = [(name, *await hang_up_cost(env)) for name, env in trees.items()]
    header = ("Gateway", "Longest stall, ms of CPU", "In all")
    print_table(f"{_HANG_UPS:,} waiting clients hang up at once", header, rows)


if __name__ == "__main__":
    uvloop.run(main())
