"""The default gateway against the bare engine on many engines, traces and loads; simulated."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import geometric_mean

from benchmarks.common import (
    PAPER_ENGINE,
    capacity_per_s,
    compare,
    parser_with_data,
    print_table,
    read,
)
from gateway.scheduling.policy import Policy
from loadgen.engine.model import EngineSpec
from loadgen.engine.timing import StepTime
from loadgen.request import Request
from loadgen.simulator.arms import Setup
from loadgen.simulator.bare import BARE
from loadgen.workload.arrivals import at_rate, scale_times, with_arrivals

# Apart from the first, these are made-up shapes, each short of something else.
ENGINES = (
    PAPER_ENGINE,
    EngineSpec(60_000, 16, 128, 4096, step_time=StepTime(15, 0.08, 0.06, 0.00008)),
    EngineSpec(200_000, 16, 32, 2048, step_time=StepTime(20, 0.1, 0.1, 0.00005)),
    EngineSpec(400_000, 16, 256, 8192, step_time=StepTime(7, 0.025, 0.03, 0.00004)),
)
WORKLOADS = {
    "80/20 mix": "workloads/mix_80_20_seed4.csv",
    "Azure code": "traces/AzureLLMInferenceTrace_code.csv",
    "Azure conv": "traces/AzureLLMInferenceTrace_conv.csv",
    "Mooncake": "traces/mooncake_conversation_trace_head.jsonl.gz",
    "ShareGPT": "traces/sharegpt_8k_filtered_stats_llama2_tokenizer.csv",
    "arXiv": "traces/arxiv_summarization_stats_llama2_tokenizer_filtered_v2.csv",
    "`mix_a`": "prompts/mix_a.jsonl.gz",
    "`mix_b`": "prompts/mix_b.jsonl.gz",
}
LOADS = (1.3, 2.0)
ROWS = 1200
TAIL_LIMIT = 1.15


def arrivals(rows: Sequence[Request], spec: EngineSpec) -> Iterator[Sequence[Request]]:
    yield scale_times(rows, 0)
    capacity = capacity_per_s(rows, spec)
    for load in LOADS:
        timed = rows[-1].arrival_s
        yield at_rate(rows, load * capacity) if timed else with_arrivals(rows, load * capacity, 0)


def row(name: str, path: Path) -> Sequence[object]:
    runs = []
    for spec in ENGINES:
        run = Setup(spec, Policy()).run
        for requests in arrivals(read(path, spec)[-ROWS:], spec):
            runs.append(compare(run("sorted-f", requests), run(BARE, requests)))
    gains, _, tails, _, failed = zip(*runs, strict=True)
    spreads = (
        f"{geometric_mean(each):.2f} ({min(each):.2f}-{max(each):.2f})" for each in (gains, tails)
    )
    return name, *spreads, sum(each > TAIL_LIMIT for each in tails), sum(failed)


def main() -> None:
    data = parser_with_data(__doc__).parse_args().data
    header = ("Workload", "Mean, times lower", "p99 ratio", f"Runs above {TAIL_LIMIT}", "Failed")
    rows = (row(name, data / file) for name, file in WORKLOADS.items())
    print_table("Cold, lengths hidden: the geometric mean and range of 12 runs", header, rows)


if __name__ == "__main__":
    main()
