"""The gateway's own cost, beside vllm-router, nginx and a direct connection, in one run."""

import argparse
import asyncio
import gc
import json
import random
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import psutil
import uvloop

from benchmarks.common import print_table
from benchmarks.lean.client import KEYS, body, closed_loop, lean_engine, post
from gateway.backends.wire import Pool
from gateway.files.limit import raise_limit
from loadgen import processes
from loadgen.processes import Server

_ROUNDS = 3
_WORDS = ("that", "with", "have", "this", "will", "your", "from", '"so"', "end\n")
_NGINX = """daemon off; worker_processes 1; pid {folder}/pid; error_log {folder}/log;
events {{ worker_connections 4096; }}
http {{ access_log off; client_max_body_size 64m; keepalive_requests 1000000;
  client_body_buffer_size 32m; client_body_temp_path {folder}; proxy_temp_path {folder};
  fastcgi_temp_path {folder}; uwsgi_temp_path {folder}; scgi_temp_path {folder};
  upstream engine {{ server 127.0.0.1:{engine}; keepalive 256; keepalive_requests 1000000; }}
  server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass http://engine;
    proxy_http_version 1.1; proxy_set_header Connection ""; proxy_buffering off; }} }} }}
"""


def proxies(
    engine: Server, router: str | None, folder: Path
) -> Iterator[tuple[str, AbstractContextManager[Server]]]:
    yield "sortedf", processes.gateway(engine.url)
    if router:
        flags = ["--host", "127.0.0.1", "--port", "{port}", "--worker-urls", engine.url]
        flags += ["--prometheus-host", "127.0.0.1", "--prometheus-port", str(processes.free_port())]
        flags += ["--policy", "round_robin", "--log-level", "error"]
        yield "vllm-router", processes.server([router, *flags])
    if nginx := shutil.which("nginx"):
        port, config = processes.free_port(), folder / "nginx.conf"
        config.write_text(_NGINX.format(folder=folder, engine=engine.port, port=port))
        yield "nginx", processes.server([nginx, "-c", config], port=port)


def variants(
    engine: Server, against: Path | None
) -> Iterator[tuple[str, AbstractContextManager[Server]]]:
    if against:
        yield str(against), processes.gateway(engine.url, env={"PYTHONPATH": str(against)})
    yield "all off", processes.gateway(engine.url)
    keys = {"SORTEDF_API_KEYS": ",".join(f"{key} name=tenant-{key}" for key in KEYS)}
    yield "four tenants", processes.gateway(engine.url, env=keys)
    yield "deadlines", processes.gateway(engine.url, env={"SORTEDF_DEADLINES_S": "default=600"})
    quota = {"SORTEDF_QUOTAS_TOKENS_PER_MINUTE": str(10**9)}
    yield "a quota", processes.gateway(engine.url, env=quota)
    yield "--keep-alive 15", processes.gateway(engine.url, "--keep-alive", 15)
    yield "--resume-streams", processes.gateway(engine.url, "--resume-streams")
    collector = {"OTEL_EXPORTER_OTLP_ENDPOINT": engine.url}  # It answers any POST with a 200.
    yield "tracing", processes.gateway(engine.url, env=collector)


def cpu_s(server: Server) -> float:
    """Of all its threads and child processes."""
    root = psutil.Process(server.process.pid)
    return sum(sum(each.cpu_times()[:4]) for each in (root, *root.children(recursive=True)))


async def cpu_us(server: Server, count: int, concurrency: int, tokens: int, stream: bool) -> float:
    """For each token. The engine ends an unstreamed answer after one, whatever its limit."""
    pool, bodies = Pool(server.url, None), [body(tokens, stream) for _ in range(count)]

    async def send(number: int) -> None:
        answer = await post(pool, bodies[number])
        assert answer.whole, (answer.status, answer.parts)

    before_s = cpu_s(server)
    await closed_loop(send, count, concurrency)
    pool.close()
    return (cpu_s(server) - before_s) / (count * (tokens if stream else 1)) * 1e6


def session(turns: int) -> Iterator[bytes]:
    """An agent's turns. Each adds two messages, and on average they have 200 KB in 100."""
    roles = ["user", "assistant"] * (50 + turns)
    history = [{"role": role, "content": " ".join(random.choices(_WORDS, k=400))} for role in roles]
    for length in range(101 - turns, 101 + turns, 2):
        fields = {"model": "lean", "max_tokens": 500, "stream": False, "messages": history[:length]}
        yield json.dumps(fields).encode()


async def turn_cpu_us(server: Server, sessions: int = 60, turns: int = 20) -> float:
    pool, bodies = Pool(server.url, None), [list(session(turns)) for _ in range(sessions)]

    async def send(number: int) -> None:
        for content in bodies[number]:
            assert (await post(pool, content)).whole

    before_s = cpu_s(server)
    await closed_loop(send, sessions, concurrency=8)
    pool.close()
    return (cpu_s(server) - before_s) / (sessions * turns) * 1e6


async def first_token_ms(server: Server) -> list[float]:
    pool, times_ms = Pool(server.url, None), []
    for _ in range(500):
        answer = await post(pool, body(2, True))
        times_ms.append(1000 * (answer.times_s[0] - answer.sent_s))
    pool.close()
    return np.percentile(times_ms, [50, 99]).tolist()


async def longest_gap_ms(server: Server) -> float:
    image = {"type": "image_url", "image_url": {"url": "data:image/png;base64," + "A" * 10**7}}
    large = body(1, False, prompt_tokens=200_000), body(1, False, [image])
    pool = Pool(server.url, None)
    stream = asyncio.create_task(post(pool, body(250, True)))
    while not stream.done():
        for content in large:
            await asyncio.sleep(0.1)
            assert (await post(pool, content)).whole
    pool.close()
    return 1000 * float(np.diff(stream.result().times_s).max())


async def measure(server: Server) -> list[float]:
    gc.collect()
    return [
        await cpu_us(server, count=256, concurrency=128, tokens=250, stream=True),
        await cpu_us(server, count=8000, concurrency=64, tokens=1, stream=False),
        await cpu_us(server, count=8000, concurrency=64, tokens=500, stream=False),
        await turn_cpu_us(server),
        *await first_token_ms(server),
        await longest_gap_ms(server),
    ]


async def queued_kb(count: int = 10_000) -> float:
    with lean_engine(kv_tokens=400) as engine, processes.gateway(engine.url) as gateway:
        pool, memory = Pool(gateway.url, None), psutil.Process(gateway.process.pid).memory_info
        await post(pool, body(1, False))
        before, bodies, tasks = memory().rss, [body(9999, True) for _ in range(count + 1)], []
        for content in bodies:
            tasks.append(asyncio.create_task(post(pool, content)))
            await asyncio.sleep(0.001)
        await asyncio.sleep(3)
        grown = memory().rss - before - sum(map(len, bodies))
        assert not any(task.done() for task in tasks)
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    return grown / count / 1000


async def feature_costs(against: Path | None) -> None:
    """The variants are loaded at the same time, so that a busy machine slows them alike."""
    loads = {
        "CPU us a token": (128, 64, 500, True),
        "a request": (2000, 16, 500, False),
        "a stream of one token": (2000, 16, 1, True),
        "a request, one at a time": (1000, 1, 500, False),
    }
    with ExitStack() as stack:
        engine = stack.enter_context(lean_engine(kv_tokens=10_000_000))
        servers = {name: stack.enter_context(each) for name, each in variants(engine, against)}

        async def run(*load: Any) -> list[float]:
            return await asyncio.gather(*(cpu_us(each, *load) for each in servers.values()))

        await run(500, 16, 2, True)  # Warms them up.
        costs = np.array([[await run(*each) for each in loads.values()] for _ in range(_ROUNDS)])
    ratios = np.median(costs / costs[..., :1], axis=0).T
    rows = [
        (name, *(f"{us:.1f} ({times:.2f}x)" for us, times in zip(*row, strict=True)))
        for name, *row in zip(servers, np.median(costs, axis=0).T, ratios, strict=True)
    ]
    print_table("Median of three rounds", ("Gateway", *loads), rows)


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--router", default=shutil.which("vllm-router"), help="its command")
    parser.add_argument("--features", action="store_true", help="compare optional features instead")
    parser.add_argument("--against", type=Path, help="with --features: another checkout")
    args = parser.parse_args()
    raise_limit()
    gc.disable()
    if args.features:
        await feature_costs(args.against)
        return
    with ExitStack() as stack:
        engine = stack.enter_context(lean_engine(kv_tokens=1_000_000))
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        servers = {
            name: stack.enter_context(each) for name, each in proxies(engine, args.router, folder)
        }
        servers["direct"] = engine
        for server in servers.values():
            await cpu_us(server, count=500, concurrency=16, tokens=2, stream=True)  # Warms it up.
        rounds = [[await measure(each) for each in servers.values()] for _ in range(_ROUNDS)]
    table = {
        name: [median(values) for values in zip(*runs, strict=True)]
        for name, runs in zip(servers, zip(*rounds, strict=True), strict=True)
    }
    direct, peer = table.pop("direct"), table.get("vllm-router")
    rows = [
        (
            name,
            *(f"{row[i]:.1f}" + (f" ({row[i] / peer[i]:.2f}x)" if peer else "") for i in range(4)),
            *(row[i] - direct[i] for i in (4, 5, 6)),
        )
        for name, row in table.items()
    ]
    header = (
        "Proxy",
        "CPU us a token",
        "a request, max_tokens 1",
        "max_tokens 500",
        "a 200 KB turn",
        "Added to first token: p50 ms",
    )
    print_table("Median of three rounds", (*header, "p99 ms", "Added to longest gap, ms"), rows)
    print(f"\nA queued request takes {await queued_kb():.1f} KB beyond its body.")


if __name__ == "__main__":
    uvloop.run(main())
