"""Three gateways in front of one simulated engine, against one gateway; and what faults cost."""

import asyncio
import json
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from statistics import median
from urllib.request import urlopen

import psutil
import uvloop
from redis import Redis

from benchmarks.common import frozen_mix, parser_with_data, print_table
from benchmarks.lean.client import body, closed_loop, lean_engine, post
from benchmarks.live import SPEED, send
from gateway.backends.exposition import values
from gateway.backends.wire import Pool
from loadgen import processes
from loadgen.processes import Server
from loadgen.request import Request
from loadgen.results import summarize


@contextmanager
def redis_server(port: int | None = None) -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as folder, processes.redis(folder, port=port) as server:
        yield server


def replica(
    engine: Server, redis: Server | None, port: int | None = None
) -> AbstractContextManager[Server]:
    flags = ["--redis", f"redis://127.0.0.1:{redis.port}"] if redis else []
    return processes.gateway(engine.url, *flags, port=port)


def page(server: Server, path: str) -> bytes:
    with urlopen(server.url + path) as response:
        return bytes(response.read())


def burst(requests: Sequence[Request], replicas: int, shared: bool, used: int) -> list[float]:
    with ExitStack() as stack:
        engine = stack.enter_context(processes.engine("--speed", SPEED))
        redis = stack.enter_context(redis_server()) if shared else None
        gateways = [stack.enter_context(replica(engine, redis)) for _ in range(replicas)]
        summary = summarize(send(requests, [each.url for each in gateways[:used]]))
        peak = values(page(engine, "/metrics"), "sim_held_tokens_peak")[0]
    latency = summary["latency"]
    return [latency["mean"], latency["p99"], summary["drain_s"], peak, summary["failed"]]


def layouts(requests: Sequence[Request]) -> Iterator[Sequence[object]]:
    alone = burst(requests, 1, False, 1)
    for name, layout in (
        ("Three with Redis, in turn", (3, True, 3)),
        ("Three with Redis, all on one", (3, True, 1)),
        ("Three without Redis, in turn", (3, False, 3)),
    ):
        found = burst(requests, *layout)
        yield name, *(found[i] / alone[i] for i in range(4)), found[4] + alone[4]


async def takeover_s() -> float:
    """From `kill -9` of the replica that fills the engine to the next admission elsewhere."""
    with ExitStack() as stack:
        engine, redis = stack.enter_context(lean_engine(400)), stack.enter_context(redis_server())
        doomed, other = (stack.enter_context(replica(engine, redis)) for _ in range(2))
        lost = asyncio.create_task(post(Pool(doomed.url, None), body(9999, True)))
        await asyncio.sleep(1)
        waiting = asyncio.create_task(post(Pool(other.url, None), body(1, True)))
        await asyncio.sleep(1)
        assert not waiting.done()
        doomed.process.kill()
        killed_s = time.perf_counter()
        await lost
        return (await waiting).times_s[0] - killed_s


async def failures_during(fault: str) -> tuple[int, int]:
    """Sent and failed, by a client that balances over the replicas that are in service."""
    with ExitStack() as stack:
        engine, redis = stack.enter_context(lean_engine(6000)), stack.enter_context(redis_server())
        gateways = [stack.enter_context(replica(engine, redis)) for _ in range(3)]
        pools, answers = [Pool(each.url, None) for each in gateways], []

        async def work(number: int) -> None:
            while not faults.done():
                pool = pools[(number + len(answers)) % len(pools)]
                answers.append((await post(pool, body(20, True))).whole)

        async def restart_redis() -> None:
            await asyncio.sleep(2)
            redis.process.kill()
            await asyncio.sleep(3)
            await asyncio.to_thread(stack.enter_context, redis_server(redis.port))
            await asyncio.sleep(4)
            assert all(json.loads(page(each, "/status"))["redis"]["up"] for each in gateways)

        async def roll() -> None:
            for old in gateways:
                pools.pop(0)
                await asyncio.sleep(0.2)  # As a preStop pause does; its backlog outlasts this.
                old.process.terminate()
                assert await asyncio.to_thread(old.process.wait) == 0
                new = await asyncio.to_thread(stack.enter_context, replica(engine, redis))
                pools.append(Pool(new.url, None))
                await asyncio.sleep(1)

        faults = asyncio.create_task(roll() if fault == "Rolling restart" else restart_redis())
        await asyncio.gather(faults, *map(work, range(90)))
    return len(answers), answers.count(False)


async def redis_costs(concurrency: int, kv_tokens: int) -> Sequence[object]:
    count = 60 * concurrency if concurrency > 1 else 300
    with ExitStack() as stack:
        engine, redis = (
            stack.enter_context(lean_engine(kv_tokens)),
            stack.enter_context(redis_server()),
        )
        pools = [Pool(stack.enter_context(replica(engine, redis)).url, None) for _ in range(3)]
        plain = [Pool(stack.enter_context(replica(engine, None)).url, None)]
        client, waits_ms = Redis(port=redis.port, host="127.0.0.1"), []

        async def first_token_ms(targets: list[Pool]) -> float:
            async def one(number: int) -> None:
                answer = await post(
                    targets[number % len(targets)], body(2 + concurrency // 8, True)
                )
                waits_ms.append(1000 * (answer.times_s[0] - answer.sent_s))

            waits_ms.clear()
            await closed_loop(one, count, concurrency)
            return median(waits_ms)

        without_ms = await first_token_ms(plain)
        client.config_resetstat()
        cpu_times = psutil.Process(redis.process.pid).cpu_times
        before_s, with_ms = sum(cpu_times()[:2]), await first_token_ms(pools)
        stats, cpu_us = client.info(), 1e6 * (sum(cpu_times()[:2]) - before_s)
        totals = (
            client.info("commandstats")["cmdstat_evalsha"]["calls"],
            stats["total_commands_processed"],
            (stats["total_net_input_bytes"] + stats["total_net_output_bytes"]) / 1000,
            cpu_us,
        )
    return *(total / count for total in totals), without_ms, with_ms


def main() -> None:
    data = parser_with_data(__doc__).parse_args().data
    header = ("Layout", "Mean", "p99", "Drain", "Peak tokens in the engine", "Failed")
    print_table("Against one gateway", header, layouts(frozen_mix(data, 0)[:500]))
    print(f"\nA killed replica's capacity came back after {uvloop.run(takeover_s()):.1f} s.")
    faults = ("Rolling restart", "Redis killed, and restarted empty")
    rows = ((each, *uvloop.run(failures_during(each))) for each in faults)
    print_table("Under overload", ("Fault", "Sent", "Failed"), rows)
    loads = (("Idle", 1, 10**6), ("64 running", 64, 10**6), ("Overloaded", 64, 6000))
    header = (
        "Load",
        "Round trips",
        "Commands",
        "KB",
        "Redis CPU us",
        "First token ms: one gateway",
    )
    rows = ((name, *uvloop.run(redis_costs(*load))) for name, *load in loads)
    print_table("For each admission", (*header, "three replicas"), rows)


if __name__ == "__main__":
    main()
