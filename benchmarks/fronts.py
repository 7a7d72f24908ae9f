"""A gateway that is given one address and no setting, against that address alone.

The address is nginx or vllm-router before three simulated engines, or any running server (--url).
"""

import argparse
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path

import uvloop

from benchmarks.common import COMPARISON, capacity_per_s, compare, print_table
from loadgen import processes
from loadgen.client import LoadOptions, run_load
from loadgen.engine.machines import MACHINES
from loadgen.request import Request
from loadgen.results import Result
from loadgen.workload.arrivals import with_arrivals
from loadgen.workload.builtin import generate

ENGINES, MACHINE = 3, "llama-8b-h100"
NGINX = """daemon off; pid {folder}/pid; error_log stderr; events {{ worker_connections 4096; }}
http {{
  access_log off; client_max_body_size 0; client_body_buffer_size 4m;
  upstream engines {{ least_conn; {servers} }}
  server {{
    listen 127.0.0.1:{port};
    location / {{
      proxy_pass http://engines; proxy_http_version 1.1; proxy_buffering off;
      proxy_read_timeout 1h;
    }}
  }}
}}"""


@contextmanager
def fleet_behind(front: str) -> Iterator[str]:
    with ExitStack() as stack:
        engines = [
            stack.enter_context(processes.engine("--machine", MACHINE)) for _ in range(ENGINES)
        ]
        port = processes.free_port()
        if Path(front).name == "nginx":
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            servers = " ".join(f"server 127.0.0.1:{each.port};" for each in engines)
            config = Path(folder, "nginx.conf")
            config.write_text(NGINX.format(folder=folder, servers=servers, port=port))
            flags = ["-e", "stderr", "-c", config]
        else:
            flags = ["--host", "127.0.0.1", "--port", port, "--prometheus-host", "127.0.0.1"]
            flags += ["--prometheus-port", processes.free_port(), "--log-level", "error"]
            flags += ["--policy", "round_robin", "--worker-urls", *(each.url for each in engines)]
        yield stack.enter_context(processes.server([front, *flags], port=port)).url


def send(requests: Sequence[Request], address: AbstractContextManager[str], gated: bool) -> Result:
    # Only the simulated engine can be told a length that the gateway does not see.
    options = LoadOptions(hide_lengths=not isinstance(address, nullcontext), sample_every_s=None)
    with address as url, processes.gateway(url) if gated else nullcontext() as gateway:
        return uvloop.run(run_load(requests, gateway.url if gateway else url, options))


def rows(args: argparse.Namespace) -> Iterator[Sequence[object]]:
    documents = generate("documents", args.requests, args.seed)
    if args.url:
        requests = with_arrivals(documents, args.rate, args.seed)
        bare, ours = (send(requests, nullcontext(args.url), gated) for gated in (False, True))
        yield args.url, f"{args.rate} a second", *compare(ours, bare)
        return
    capacity = ENGINES * capacity_per_s(documents, MACHINES[MACHINE].spec)
    for front in filter(shutil.which, args.front or ("nginx", "vllm-router")):
        for load in args.load or (0.7, 1.3):
            requests = with_arrivals(documents, load * capacity, args.seed)
            bare, ours = (send(requests, fleet_behind(front), gated) for gated in (False, True))
            yield Path(front).name, load, *compare(ours, bare)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--front", action="append", help="the path of nginx or vllm-router")
    parser.add_argument("--load", action="append", type=float, help="as a share of capacity")
    parser.add_argument("--url", help="a running server, whose prefix cache the load outgrows")
    parser.add_argument("--rate", type=float, default=5, help="requests a second, with --url")
    parser.add_argument("--requests", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    print_table(
        "Documents among chats", ("Address", "Load", *COMPARISON), rows(parser.parse_args())
    )


if __name__ == "__main__":
    main()
