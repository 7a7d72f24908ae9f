"""The default gateway against the best plain balancer on many machines, workloads and loads.

Simulated, from a cold start, with lengths hidden.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

from benchmarks.common import compare, parser_with_data, print_table, read
from gateway.scheduling.policy import Policy
from loadgen.engine.machines import MACHINES
from loadgen.forecast.sweep import Sweep
from loadgen.simulator.arms import Setup
from loadgen.workload.builtin import generate

TRACES = {
    "80/20 mix": "workloads/mix_80_20_seed4.csv",
    "Azure code": "traces/AzureLLMInferenceTrace_code.csv",
    "Azure conv": "traces/AzureLLMInferenceTrace_conv.csv",
    "Mooncake": "traces/mooncake_conversation_trace_head.jsonl.gz",
    "ShareGPT": "traces/sharegpt_8k_filtered_stats_llama2_tokenizer.csv",
    "arXiv": "traces/arxiv_summarization_stats_llama2_tokenizer_filtered_v2.csv",
    "`mix_a`": "prompts/mix_a.jsonl.gz",
    "`mix_b`": "prompts/mix_b.jsonl.gz",
}
BUILT_IN = {"documents": 1.0, "reasoning": 0.3, "conversations": 0.4, "agents": 0.06}  # Of --rows.
ENGINES = {"conversations": 2, "agents": 2}
LOADS = (0.5, 0.9, 1.3, 2.0)
MEAN_LIMIT, TAIL_LIMIT = 1.05, 1.15


class Run(NamedTuple):
    workload: str
    machine: str
    load: float
    gain: float
    tail: float
    failed: int

    @property
    def misses(self) -> bool:
        return 1 / self.gain > MEAN_LIMIT or self.tail > TAIL_LIMIT or self.failed > 0


def runs(workload: str, machines: Sequence[str], data: Path, rows: int) -> list[Run]:
    found = []
    for machine in machines:
        spec = MACHINES[machine].spec
        if workload in TRACES:
            requests = read(data / TRACES[workload], spec)[-rows:]
        elif spec.context_tokens:  # The paper's cache is too small for the built-in ones.
            requests = generate(workload, round(BUILT_IN[workload] * rows))
        else:
            continue
        sweep = Sweep(Setup(spec, Policy(), ENGINES.get(workload, 1)), requests)
        for load in LOADS:
            rate_per_s = load * sweep.capacity.per_s
            arms = "sorted-f", sweep.baseline(rate_per_s)
            gain, _, tail, _, failed = compare(*(sweep.result(arm, rate_per_s) for arm in arms))
            found.append(Run(workload, machine, load, gain, tail, failed))
    return found


def summaries(results: Iterator[list[Run]], misses: list[Run]) -> Iterator[Sequence[object]]:
    for found in filter(None, results):
        misses += (run for run in found if run.misses)
        workloads, _, _, gains, tails, failed = zip(*found, strict=True)
        spreads = (
            f"{geometric_mean(each):.2f} ({min(each):.2f}-{max(each):.2f})"
            for each in (gains, tails)
        )
        yield workloads[0], len(found), *spreads, sum(failed)


def main() -> None:
    parser = parser_with_data(__doc__)
    parser.add_argument("--machine", choices=MACHINES, action="append", help="(default: all)")
    parser.add_argument("--workload", choices=[*TRACES, *BUILT_IN], action="append")
    parser.add_argument("--rows", type=int, default=600, help="of each trace (default: 600)")
    parser.add_argument("--processes", type=int, help="(default: one for each core)")
    args = parser.parse_args()
    one = partial(runs, machines=args.machine or list(MACHINES), data=args.data, rows=args.rows)
    misses: list[Run] = []
    with ProcessPoolExecutor(args.processes) as pool:
        rows = summaries(pool.map(one, args.workload or [*TRACES, *BUILT_IN]), misses)
        header = "Workload", "Runs", "Mean, times lower", "p99 ratio", "Failed"
        print_table("The geometric mean and the range", header, rows)
    title = f"Runs with a mean above {MEAN_LIMIT} or a p99 above {TAIL_LIMIT} times the baseline's"
    print_table(title, ("Workload", "Machine", "Load", *header[2:]), misses)


if __name__ == "__main__":
    main()
