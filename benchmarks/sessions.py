"""Agents over HTTP on four simulated engines: against vllm-router, and through three replicas.

The router is told each turn's session. The gateway is not, starts cold and cannot see lengths.
"""

import argparse
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial

import uvloop

from benchmarks.common import print_table
from benchmarks.overhead import cpu_s
from loadgen import processes
from loadgen.client import LoadOptions, run_load
from loadgen.engine.machines import TYPICAL_MACHINE
from loadgen.processes import Server
from loadgen.request import Request
from loadgen.results import summarize
from loadgen.results.table import percent
from loadgen.workload.arrivals import sped_up, with_arrivals
from loadgen.workload.builtin import generate

ENGINES, REPLICAS = 4, 3
LOADS = {"below-capacity": (60, 0.35), "overload": (100, 1.0)}  # Agents, and starts a second.

# Starts something in front of the engines. Gives its servers, and the session header that it needs.
Front = Callable[[ExitStack, list[str]], tuple[list[Server], str | None]]


def router(command: str, stack: ExitStack, engines: list[str]) -> tuple[list[Server], str]:
    flags = ["--host", "127.0.0.1", "--port", "{port}", "--worker-urls", *engines]
    flags += ["--prometheus-host", "127.0.0.1", "--prometheus-port", str(processes.free_port())]
    flags += ["--policy", "consistent_hash", "--log-level", "error"]
    return [stack.enter_context(processes.server([command, *flags]))], "x-session-id"


def gateway(stack: ExitStack, engines: list[str]) -> tuple[list[Server], None]:
    return [stack.enter_context(processes.gateway(engines))], None


def replicas(stack: ExitStack, engines: list[str]) -> tuple[list[Server], None]:
    """The load generator sends to them in rotation."""
    redis = stack.enter_context(processes.redis(stack.enter_context(tempfile.TemporaryDirectory())))
    flags = "--redis", f"redis://127.0.0.1:{redis.port}"
    started = (stack.enter_context(processes.gateway(engines, *flags)) for _ in range(REPLICAS))
    return list(started), None


def rows(
    requests: Sequence[Request], fronts: dict[str, Front], speed: float
) -> Iterator[Sequence[object]]:
    first_mean_s = None
    for name, front in fronts.items():
        with ExitStack() as stack:
            # Larger blocks spare the CPU that all these processes share.
            flags = "--machine", TYPICAL_MACHINE, "--speed", speed, "--block-tokens", 64
            engines = [stack.enter_context(processes.engine(*flags)).url for _ in range(ENGINES)]
            servers, header = front(stack, engines)
            urls, idle_cpu_s = [each.url for each in servers], sum(map(cpu_s, servers))
            options = LoadOptions(hide_lengths=True, sample_every_s=None, session_header=header)
            found = summarize(uvloop.run(run_load(sped_up(requests, speed), urls, options)))
            turn_cpu_s = (sum(map(cpu_s, servers)) - idle_cpu_s) / len(requests)
        mean_s = found["latency"]["mean"]
        first_mean_s = first_mean_s or mean_s
        times_s = (mean_s, *(found[each]["p99"] for each in ("latency", "ttft", "send_lag")))
        yield (
            name,
            mean_s / first_mean_s,
            *(speed * each for each in times_s),
            percent(found["cache_hit_rate"]),
            1000 * turn_cpu_s,
            found["failed"],
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("against", nargs="+", choices=("router", "replicas"))
    parser.add_argument("--router", default=shutil.which("vllm-router"), help="its command")
    parser.add_argument("--only", choices=LOADS)
    parser.add_argument("--speed", type=float, default=6)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    fronts: dict[str, Front] = {"One gateway": gateway}
    if "router" in args.against:
        if not args.router:
            parser.error("vllm-router is not on the path: pip install it, or give --router")
        fronts["vllm-router"] = partial(router, args.router)
    if "replicas" in args.against:
        fronts["Three replicas on Redis"] = replicas
    header = ("Through", "Mean ratio", "Mean (s)", "p99 (s)", "First token p99 (s)")
    for name in [args.only] if args.only else LOADS:
        agents, rate_per_s = LOADS[name]
        requests = with_arrivals(generate("agents", agents, args.seed), rate_per_s, args.seed)
        print_table(
            f"{name}: {agents} agents at {rate_per_s} a second; times are the engines' own",
            (*header, "Sent late, p99 (s)", "Cache hits", "CPU ms a turn", "Failed"),
            rows(requests, fronts, args.speed),
        )


if __name__ == "__main__":
    main()
