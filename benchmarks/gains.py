"""The default gateway against the bare engine, simulated, with lengths hidden."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from benchmarks.common import (
    COMPARISON,
    PAPER_ENGINE,
    capacity_per_s,
    compare,
    frozen_mix,
    parser_with_data,
    print_table,
    read,
)
from gateway.scheduling.policy import POLICIES, Policy
from loadgen.engine.model import EngineSpec
from loadgen.request import Request
from loadgen.results import summarize
from loadgen.simulator.arms import Setup
from loadgen.simulator.bare import BARE, LEAST_CONNECTIONS
from loadgen.workload.arrivals import at_rate, with_arrivals
from loadgen.workload.mix import paper_mix

DEFAULT = Setup(PAPER_ENGINE, Policy())
Case = tuple[str, Sequence[Request], Setup]


def overloads(data: Path) -> Iterator[Case]:
    mix = frozen_mix(data, 0)
    yield "Mix, burst", mix, DEFAULT
    yield "Mix, Poisson 2.4/s", with_arrivals(mix, 2.4, 0), DEFAULT
    for name in ("code", "conv"):
        rows = read(data / "traces" / f"AzureLLMInferenceTrace_{name}.csv")[:3000]
        yield f"Azure {name}", at_rate(rows, 1.3 * capacity_per_s(rows)), DEFAULT
    roomy = replace(DEFAULT, spec=EngineSpec(100_000))
    yield "Azure conv, 100,000 KV", at_rate(rows, 1.3 * capacity_per_s(rows, roomy.spec)), roomy
    for name in ("mix_a", "mix_b"):
        rows = read(data / "prompts" / f"{name}.jsonl.gz")
        half = len(rows) // 2
        warm, rest = replace(DEFAULT, history=rows[:half]), rows[half:]
        yield f"`{name}`, burst", rest, warm
        yield f"`{name}`, Poisson", with_arrivals(rest, 1.5 * capacity_per_s(rest), 0), warm


def nothing_to_gain(data: Path) -> Iterator[Case]:
    mix = frozen_mix(data, 0)
    yield "Mix at half capacity", with_arrivals(mix, capacity_per_s(mix) / 2, 0), DEFAULT
    equal = [Request(0, 500, 200)] * 500
    yield "Equal sizes, burst", equal, DEFAULT
    yield "Equal sizes, Poisson", with_arrivals(equal, 1.3 * capacity_per_s(equal), 0), DEFAULT
    yield "Shared 3,000-token system prompt", sharing_a_system_prompt(500), DEFAULT


def sharing_a_system_prompt(count: int) -> list[Request]:
    return [
        Request(0, 3000 + each.prompt_tokens, each.output_tokens, tuple(range(15)), 200)
        for each in paper_mix(count, 0, long_share=0)
    ]


def against_bare(cases: Iterator[Case]) -> Iterator[Sequence[object]]:
    for name, requests, setup in cases:
        bare = setup.run(BARE, requests)
        fcfs = compare(setup.run("fcfs", requests), bare)
        yield (
            name,
            *compare(setup.run("sorted-f", requests), bare),
            f"{fcfs[0]:.2f} / {fcfs[2]:.2f}",
        )


def variations(data: Path) -> Iterator[Sequence[object]]:
    cases = list(overloads(data))[1:4]
    baselines = [setup.run(BARE, requests) for _, requests, setup in cases]
    arms = [(f"`{name}`", name, DEFAULT) for name in POLICIES]
    for guard in (1.02, 1.5, None):
        setup = replace(DEFAULT, policy=Policy(tail_guard=guard))
        arms.append((f"`sorted-f`, guard {guard or 'off'}", "sorted-f", setup))
    arms.append(("`sorted-f`, lengths visible", "sorted-f", replace(DEFAULT, known_lengths=True)))
    for label, policy, setup in arms:
        ratios = [
            compare(setup.run(policy, requests), bare)
            for (_, requests, _), bare in zip(cases, baselines, strict=True)
        ]
        yield label, *(f"{r[0]:.2f} / {r[2]:.2f}" for r in ratios), sum(r[4] for r in ratios)


def fleets(data: Path) -> Iterator[Sequence[object]]:
    mix, large = [*frozen_mix(data, 0), *frozen_mix(data, 1)], EngineSpec(400_000)
    mooncake = read(data / "traces" / "mooncake_conversation_trace_head.jsonl.gz", large)[:3000]
    for name, requests, spec in (
        ("Mix", with_arrivals(mix, 4 * 1.3 * capacity_per_s(mix), 0), PAPER_ENGINE),
        ("Mooncake", at_rate(mooncake, 4 * 1.3 * capacity_per_s(mooncake, large)), large),
    ):
        for arm in (BARE, LEAST_CONNECTIONS, "sorted-f"):
            summary = summarize(Setup(spec, Policy(), engines=4).run(arm, requests))
            label = "round robin" if arm == BARE else arm
            yield name, label, *(summary["latency"][k] for k in ("mean", "p99")), summary["failed"]


def main() -> None:
    parser = parser_with_data(__doc__)
    parts = ("overload", "no-harm", "variations", "fleet")
    parser.add_argument("--only", choices=parts, action="append")
    args = parser.parse_args()
    header = ("Workload", *COMPARISON, "`fcfs`: mean / p99")
    tables = (
        (header, against_bare(overloads(args.data))),
        (header, against_bare(nothing_to_gain(args.data))),
        (("Policy", "Mix, Poisson", "Azure code", "Azure conv", "Failed"), variations(args.data)),
        (("Workload", "Four engines behind", "Mean (s)", "p99 (s)", "Failed"), fleets(args.data)),
    )
    for part, (columns, rows) in zip(parts, tables, strict=True):
        if part in (args.only or parts):
            print_table(part, columns, rows)


if __name__ == "__main__":
    main()
