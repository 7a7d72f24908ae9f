"""Runs the faults in turn. Exits with 1 if a request is lost or throughput does not come back."""

import argparse
import asyncio
import random
import sys
import tempfile
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from signal import SIGCONT, SIGSTOP

import aiohttp
import orjson
import uvloop

from benchmarks import faults
from benchmarks.common import print_table
from benchmarks.faults.engine import TOGGLE_SLOW, TOGGLE_STALL
from benchmarks.faults.site import Site, kill, trouble
from benchmarks.faults.traffic import HUNG_UP, LOST, TENANTS, WHOLE, WRONG, Traffic

_WARM_S, _FAULT_S, _RECOVERY_S, _WINDOW_S = 80, 20, 30, 15
_LEAST_RATIO = 0.9


async def storm(traffic: Traffic) -> None:
    async with asyncio.TaskGroup() as group:
        for _ in range(20 * _FAULT_S):
            group.create_task(traffic.misbehave(TENANTS[-1]))
            await asyncio.sleep(1 / 20)


def faults_of(site: Site, traffic: Traffic) -> dict[str, Callable[[], Awaitable[object]]]:
    first, second, third = site.engines
    return {
        "Engine killed": lambda: kill(first, site.start_engine, _FAULT_S),
        "Engine frozen": lambda: trouble(second, SIGSTOP, SIGCONT, _FAULT_S),
        "Engine slowed": lambda: trouble(third, TOGGLE_SLOW, TOGGLE_SLOW, _FAULT_S),
        "Engine stalled behind live probes": lambda: trouble(
            second, TOGGLE_STALL, TOGGLE_STALL, _FAULT_S
        ),
        "Redis frozen": lambda: trouble(site.redis, SIGSTOP, SIGCONT, _FAULT_S),
        "Redis killed": lambda: kill(site.redis, site.start_redis, _FAULT_S),
        "Reloads": lambda: site.reload(_FAULT_S),
        "Hang-ups and bad requests": lambda: storm(traffic),
    }


def rates(traffic: Traffic, start_s: int, end_s: int) -> tuple[float, float]:
    """Tokens received in a second: by chats, and by chats and batches together."""
    chats, batches = (
        sum(tokens[second] for second in range(start_s, end_s)) / (end_s - start_s)
        for tokens in (traffic.chat_tokens, traffic.batch_tokens)
    )
    return chats, chats + batches


async def run(site: Site, clients: int, only: str) -> tuple[Traffic, list[str]]:
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as http:
        traffic = Traffic(http, [each.url for each in site.replicas])
        spans = {}
        async with asyncio.TaskGroup() as group:
            for number in range(clients):
                group.create_task(traffic.chat(TENANTS[number % len(TENANTS)]))
            for tenant in TENANTS:
                group.create_task(traffic.batches(tenant))
            await asyncio.sleep(_WARM_S)
            for name, fault in faults_of(site, traffic).items():
                if only.lower() in name.lower():
                    start_s = traffic.second
                    print(f"{start_s} s: {name}", file=sys.stderr)
                    await fault()
                    spans[name] = start_s, traffic.second
                    await asyncio.sleep(_RECOVERY_S + _WINDOW_S)
            traffic.stopping = True
        problems = report_throughput(traffic, spans)
        await asyncio.sleep(1)  # For the last hang-up to arrive.
        for each in site.replicas:
            async with http.get(f"{each.url}/status", headers={"x-api-key": TENANTS[0]}) as answer:
                status = await answer.json()
            if any(row["running"] or row["waiting"] for row in status["tenants"]):
                problems.append("a replica at rest still counts requests")
            if not (status["redis"]["up"] and all(row["up"] for row in status["engines"])):
                problems.append("a replica has not taken Redis or an engine back")
    return traffic, problems


def report_throughput(traffic: Traffic, spans: dict[str, tuple[int, int]]) -> list[str]:
    before = rates(traffic, _WARM_S // 2, _WARM_S)

    def ratios(start_s: int, end_s: int) -> list[float]:
        return [
            now / then for now, then in zip(rates(traffic, start_s, end_s), before, strict=True)
        ]

    rows, problems = [], []
    for name, (start_s, end_s) in spans.items():
        after = ratios(end_s + _RECOVERY_S, end_s + _RECOVERY_S + _WINDOW_S)
        rows.append((name, *ratios(start_s, end_s), *after))
        if min(after) < _LEAST_RATIO:
            problems.append(f"throughput is not back after: {name}")
    title = "Throughput against that before the first fault ({:.0f} and {:.0f} tokens a second)"
    later = f"{_RECOVERY_S} to {_RECOVERY_S + _WINDOW_S} s after it: chats"
    print_table(title.format(*before), ("Fault", "During it: chats", "all", later, "all"), rows)
    return problems


def audit(traffic: Traffic, logs: Sequence[Path]) -> Iterator[str]:
    """The clients' account, and whether the replicas' logs agree with it."""
    endings, lines = Counter(traffic.endings.values()), traffic.line_endings
    rows = ((each, endings[each], lines[each]) for each in sorted({*endings, *lines, LOST, WRONG}))
    print_table("How they ended", ("Ending", "Requests", "Batch lines"), rows)
    yield from (f"some were {each}" for each in (LOST, WRONG) if endings[each] or lines[each])
    outcomes: dict[str, list[str]] = {name: [] for name in traffic.endings}
    for log in logs:
        for line in map(orjson.loads, log.read_bytes().splitlines()):
            outcomes.get(line["id"], []).append(line["outcome"])
    for name, logged in outcomes.items():
        ending = traffic.endings[name]
        agree = len(logged) == 1 and (logged == ["completed"]) == (ending == WHOLE)
        if not (agree or (ending == HUNG_UP and len(logged) <= 1)):
            yield f"{name} was {ending} for its client, and is logged as {logged}"


def main() -> None:
    parser = argparse.ArgumentParser(description=faults.__doc__)
    parser.add_argument("--clients", type=int, default=42, help="users who chat at once")
    parser.add_argument("--only", default="", help="only the faults with this in their name")
    args = parser.parse_args()
    random.seed(0)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        site = Site(stack, Path(folder))
        traffic, problems = uvloop.run(run(site, args.clients, args.only))
        problems += audit(traffic, site.logs)
        logs = "".join(each.log() for each in site.replicas)
    if problems or "Traceback" in logs:
        sys.exit("\n".join([logs, *problems]))


if __name__ == "__main__":
    main()
