"""The engine model against real vLLM on GPUs: fitted on half of a run, it forecasts the rest.

The fit knows every request's arrival and lengths, and the times of the first half's answers only.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from benchmarks.common import parser_with_data, print_table
from gateway.traces import read_trace
from loadgen.engine.machines import MACHINES, TYPICAL_MACHINE
from loadgen.forecast.fit import fit_engine
from loadgen.results.summary import distribution
from loadgen.simulator.bare import STICKY
from loadgen.simulator.run import simulate

PRIOR = replace(MACHINES[TYPICAL_MACHINE].spec, max_step_tokens=2048)
# Each run's engines, and the limits that its authors state.
RUNS = {
    "rtx4090_llama_8b": (1, replace(PRIOR, max_sequences=256, kv_tokens=41_408)),
    "rtxpro6000_llama_8b": (1, replace(PRIOR, max_sequences=128)),
    "rtxpro6000x2_qwen3_32b": (1, replace(PRIOR, max_sequences=128)),
    "rtxpro6000x2_qwen3_30b_a3b": (2, replace(PRIOR, max_sequences=128)),
}


def row(data: Path, name: str, find_limits: bool) -> Sequence[object]:
    requests = read_trace(data / "gpu_runs" / f"{name}.csv").requests
    half, (engines, stated) = len(requests) // 2, RUNS[name]
    log = requests[:half] + [replace(each, observed=None) for each in requests[half:]]
    prior = PRIOR if find_limits else stated
    spec = fit_engine(log, prior, engines, find_cache=find_limits, find_sequences=find_limits).spec
    records = simulate(requests, spec, STICKY, engines).records
    forecast = distribution([each.latency_s for each in records[half:]])
    real = distribution([each.observed.end_s for each in requests[half:] if each.observed])
    cells: list[object] = [name]
    for measure in ("mean", "p99"):
        ours_s, real_s = forecast[measure], real[measure]
        assert ours_s
        assert real_s
        cells += [real_s, f"{ours_s / real_s - 1:+.1%}"]
    return cells


def main() -> None:
    parser = parser_with_data(__doc__)
    parser.add_argument("--find-limits", action="store_true", help="fit the stated limits too")
    args = parser.parse_args()
    header = ("Run", "Mean (s)", "Forecast", "p99 (s)", "Forecast")
    print_table("The second half", header, (row(args.data, n, args.find_limits) for n in RUNS))


if __name__ == "__main__":
    main()
