"""Rebuilds the main comparisons of arXiv 2508.06133, in its own model."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import mean

import numpy as np

from benchmarks.common import frozen_mix, parser_with_data, print_table, read
from gateway.scheduling.job import Forecast
from gateway.scheduling.policy import Policy
from loadgen.offline.bound import area_bound
from loadgen.offline.orders import OFFLINE_POLICIES, offline_order
from loadgen.offline.program import lp_bound
from loadgen.request import Request
from loadgen.results import summarize
from loadgen.simulator.jobs import exact_lengths
from loadgen.simulator.paper import interval_of_width, simulate_paper
from loadgen.workload.arrivals import with_arrivals
from loadgen.workload.mix import paper_mix

KV_TOKENS = 16_492
SEEDS = range(5)
Rows = Iterator[Sequence[object]]
Workloads = Sequence[Sequence[Request]]
ARMS: dict[str, Policy | str] = {
    "FCFS": Policy("fcfs"),
    "MC-SF": Policy("mc-sf"),
    "Total size": Policy("total-size"),
    "Sorted-F, quantile greedy": Policy(solver="quantile-greedy"),
    "Sorted-F, local swap": Policy(),
    "Sorted-F, solver by backlog size": Policy(solver="auto"),
    "Sorted-LP": "sorted-lp",
    "LP-Swap": "lp-swap",
    "KV-time": Policy("kv-time"),
}


def burst(
    requests: Sequence[Request],
    policy: Policy | str,
    oracle: Callable[[Request], Forecast] = exact_lengths,
    kv_tokens: int = KV_TOKENS,
) -> tuple[float, float, float, float]:
    """Mean seconds, p99 seconds, total steps and evictions."""
    if isinstance(policy, str):
        assert policy in OFFLINE_POLICIES
        requests = [requests[index] for index in offline_order(policy, requests, kv_tokens)]
        policy = Policy("fcfs")
    log_s: list[float] = []
    result = simulate_paper(requests, kv_tokens, policy, oracle, step_log_s=log_s)
    steps = np.array([record.finished_s for record in result.records], int)
    seconds = np.cumsum(log_s)[steps - 1]
    return seconds.mean(), np.percentile(seconds, 99), steps.sum(), result.counters["evictions"]


def averaged(
    workloads: Workloads,
    policy: Policy | str,
    oracle: Callable[[Request], Forecast] = exact_lengths,
) -> list[float]:
    return list(np.mean([burst(each, policy, oracle) for each in workloads], axis=0).tolist())


def policies(mixes: Workloads) -> Rows:
    bound = mean(area_bound(each, KV_TOKENS) for each in mixes)
    for name, policy in ARMS.items():
        mean_s, p99_s, steps, _ = averaged(mixes, policy)
        yield name, mean_s, p99_s, steps / bound


def compositions(data: Path) -> Rows:
    arxiv = read(data / "traces" / "arxiv_summarization_stats_llama2_tokenizer_filtered_v2.csv")
    for long_percent in (0, 20, 50, 80):
        workloads = []
        for seed in SEEDS:
            rng, count = np.random.default_rng(seed), 20 * long_percent
            rows = paper_mix(2000 - count, seed, long_share=0)
            rows += [arxiv[index] for index in rng.choice(len(arxiv), count, replace=False)]
            workloads.append([rows[index] for index in rng.permutation(len(rows))])
        ours, fcfs, shortest = (
            averaged(workloads, Policy(n)) for n in ("sorted-f", "fcfs", "mc-sf")
        )
        ratios = fcfs[0] / ours[0], shortest[0] / ours[0], ours[1] / fcfs[1]
        yield f"{100 - long_percent}/{long_percent}", *ratios


def prefill_weights(mixes: Workloads) -> Rows:
    plain = averaged(mixes, Policy())
    for alpha in (0.013, 0.1, 1, 5, 20):
        ours = averaged(mixes, Policy("sorted-g", prefill_weight=alpha))
        yield str(alpha), ours[0] / plain[0], ours[1] / plain[1]


def lp_distances(mixes: Workloads) -> Rows:
    """Lengths and budget are a sixteenth of the real ones, which keeps the LP small."""
    arms = {**ARMS, "Sorted-F, exact": Policy(solver="exact")}
    del arms["Sorted-F, solver by backlog size"]
    kv_tokens, columns = KV_TOKENS // 16, []
    for count in (50, 100):
        workloads = [
            [Request(0, -(-r.prompt_tokens // 16), -(-r.output_tokens // 16)) for r in mix[:count]]
            for mix in mixes
        ]
        columns.append([(each, lp_bound(each, kv_tokens)) for each in workloads])
    for name, policy in arms.items():
        ratios = (
            mean(
                float(burst(each, policy, kv_tokens=kv_tokens)[2]) / bound for each, bound in column
            )
            for column in columns
        )
        yield name, *ratios


def online(mixes: Workloads) -> Rows:
    for rate in (0.05, 0.09, 0.13, 0.18, 0.25, 0.30):
        timed = (with_arrivals(mixes[seed], rate, seed) for seed in SEEDS)
        workloads = [[each for each in requests if each.arrival_s < 4000] for requests in timed]
        cells = []
        for policy in (Policy("fcfs"), Policy("mc-sf"), Policy()):
            runs = [summarize(simulate_paper(each, KV_TOKENS, policy)) for each in workloads]
            cells.append([mean(run["latency"][key] for run in runs) for key in ("mean", "p99")])
        savings = (f"{1 - cells[2][0] / other[0]:.0%}" for other in cells[:2])
        yield rate, *(f"{mean_:,.0f} / {p99:,.0f}" for mean_, p99 in cells), *savings


def intervals(mixes: Workloads) -> Rows:
    for width in (1, 2, 4, 8, 16):
        policy = replace(Policy(), name="sorted-f-amin")
        mean_s, p99_s, _, evictions = averaged(mixes, policy, interval_of_width(width))
        yield width, mean_s, p99_s, round(evictions)


def main() -> None:
    data = parser_with_data(__doc__).parse_args().data
    mixes = [frozen_mix(data, seed) for seed in SEEDS]
    seconds = ("Mean (s)", "p99 (s)")
    print_table("Policies", ("Policy", *seconds, "Steps / area bound"), policies(mixes))
    header: Sequence[str] = ("Short/long", "Times below FCFS", "Times below MC-SF", "p99 / FCFS")
    print_table("Mixes", header, compositions(data))
    print_table("Sorted-G", ("Alpha", "Mean / Sorted-F", "p99 / Sorted-F"), prefill_weights(mixes))
    print_table("Total latency / LP bound", ("Policy", "50", "100"), lp_distances(mixes))
    header = ("Arrivals a step", "FCFS", "MC-SF", "Sorted-F-Online", "Below FCFS", "Below MC-SF")
    print_table("Online: mean / p99 in steps", header, online(mixes))
    print_table("A_min", ("Upper / lower", *seconds, "Evictions"), intervals(mixes))


if __name__ == "__main__":
    main()
