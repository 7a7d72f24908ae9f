"""A cold gateway, given only --backend, against the bare simulated engine, over HTTP."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import uvloop

from benchmarks.common import (
    COMPARISON,
    capacity_per_s,
    compare,
    frozen_mix,
    parser_with_data,
    print_table,
)
from benchmarks.gains import sharing_a_system_prompt
from loadgen import processes
from loadgen.client import LoadOptions, run_load
from loadgen.request import Request
from loadgen.results import Result
from loadgen.workload.arrivals import scale_times, with_arrivals

SPEED = 10
HIDDEN = LoadOptions(hide_lengths=True, sample_every_s=None)


def send(requests: Sequence[Request], urls: str | Sequence[str]) -> Result:
    return uvloop.run(run_load(scale_times(requests, 1 / SPEED), urls, HIDDEN))


def both_ways(requests: Sequence[Request]) -> Sequence[object]:
    with processes.engine("--speed", SPEED) as engine:
        bare = send(requests, engine.url)
    with processes.engine("--speed", SPEED) as engine, processes.gateway(engine.url) as gateway:
        return compare(send(requests, gateway.url), bare)


def cases(data: Path) -> Iterator[tuple[str, Sequence[Request]]]:
    for seed in range(3):
        yield f"Burst of 500, seed {seed}", frozen_mix(data, seed)[:500]
    for seed in range(3):
        mix = frozen_mix(data, seed)[:600]
        yield (
            f"600 at 1.7 times capacity, seed {seed}",
            with_arrivals(mix, 1.7 * capacity_per_s(mix), seed),
        )
    yield "200 at half capacity", with_arrivals(mix[:200], capacity_per_s(mix) / 2, 0)
    yield "300 of equal size", [Request(0, 500, 200)] * 300
    yield "500 with one 3,000-token start", sharing_a_system_prompt(500)


def main() -> None:
    parser = parser_with_data(__doc__)
    parser.add_argument("--only", default="", help="run the cases whose name holds this")
    args = parser.parse_args()
    rows = ((name, *both_ways(load)) for name, load in cases(args.data) if args.only in name)
    print_table("Lengths hidden", ("Workload", *COMPARISON), rows)


if __name__ == "__main__":
    main()
