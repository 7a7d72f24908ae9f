"""A backlog on a real engine with a small cache: direct, and through a cold gateway.

200 requests arrive at once, as random token ids with forced lengths and no streaming.
"""

import argparse
from collections.abc import Sequence
from statistics import median

import numpy as np
import uvloop

from benchmarks.common import COMPARISON, compare, print_table
from loadgen import processes
from loadgen.client import LoadOptions, run_load
from loadgen.request import Request
from loadgen.results import Result

_CONTEXT_TOKENS = 1024
_ARMS = {"direct": None, "visible": (), "hidden": ("--ignore-max-tokens",)}


def backlog(seed: int) -> list[Request]:
    rng = np.random.default_rng(seed)
    requests = []
    for count, shortest, longest, median_output in ((160, 8, 16, 20), (40, 600, 700, 60)):
        for prompt in rng.integers(shortest, longest + 1, count).tolist():
            output = round(rng.lognormal(np.log(median_output), 0.8))
            requests.append(Request(0, prompt, max(1, min(output, _CONTEXT_TOKENS - prompt))))
    return [requests[index] for index in rng.permutation(len(requests))]


def run(requests: Sequence[Request], url: str, flags: Sequence[str] | None, seed: int) -> Result:
    options = LoadOptions(
        api="completions", stream=False, token_ids=True, seed=seed, sample_every_s=None
    )
    if flags is None:
        return uvloop.run(run_load(requests, url, options))
    with processes.gateway(url, *flags) as gateway:
        return uvloop.run(run_load(requests, gateway.url, options))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--url", required=True, help="an otherwise idle engine")
    parser.add_argument("--workloads", type=int, default=3)
    args = parser.parse_args()
    fresh = iter(np.random.default_rng().integers(1 << 30, size=1000).tolist())  # No cache hits.
    run(backlog(99)[:20], args.url, None, next(fresh))
    runs = []
    for seed in range(args.workloads):
        arms = [*_ARMS] * 2
        rotated = arms[seed % 3 :][:3]
        runs.append({arm: run(backlog(seed), args.url, _ARMS[arm], next(fresh)) for arm in rotated})
    for arm in ("visible", "hidden"):
        rows = [(str(i), *compare(each[arm], each["direct"])) for i, each in enumerate(runs)]
        medians = [median(column) for column in list(zip(*rows, strict=True))[1:]]
        print_table(f"Lengths {arm}", ("Workload", *COMPARISON), [*rows, ("median", *medians)])


if __name__ == "__main__":
    main()
