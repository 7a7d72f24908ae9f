"""How long the whole Azure conversation trace takes to simulate, reading included."""

from time import perf_counter

from benchmarks.common import parser_with_data
from loadgen.cli import main as sortedf_load


def main() -> None:
    data = parser_with_data(__doc__).parse_args().data
    trace = data / "traces" / "AzureLLMInferenceTrace_conv.csv"
    for policy in ("bare", "sorted-f"):
        began_s = perf_counter()
        assert sortedf_load(["simulate", "--trace", str(trace), "--policy", policy]) == 0
        print(f"{policy}: simulated in {perf_counter() - began_s:.0f} s")


if __name__ == "__main__":
    main()
