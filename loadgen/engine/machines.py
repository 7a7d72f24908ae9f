"""The engines that `--machine` names. None of their step times was measured on a GPU here."""

from typing import NamedTuple

from loadgen.engine.model import EngineSpec
from loadgen.engine.timing import StepTime


class Machine(NamedTuple):
    title: str
    spec: EngineSpec


def _vllm(
    kv_tokens: int, base_ms: float, token_ms: float, kv_ms: float, pair_ms: float
) -> EngineSpec:
    """With vLLM's limits for GPUs of 80 GB and more."""
    step_time = StepTime(base_ms, token_ms, token_ms, kv_ms, pair_ms)
    return EngineSpec(kv_tokens, 16, 1024, 8192, step_time=step_time, context_tokens=131_072)


DEFAULT_MACHINE, TYPICAL_MACHINE = "paper", "llama-8b-h100"
MACHINES = {
    DEFAULT_MACHINE: Machine("Llama-2-70B on two A100s", EngineSpec()),
    # Fits to the estimates of NVIDIA's aisimulate 0.13.
    TYPICAL_MACHINE: Machine(
        "Llama-3.1-8B on one H100", _vllm(433_000, 6.4, 0.018, 4.45e-5, 7.8e-7)
    ),
    "qwen-32b-2xh100": Machine(
        "Qwen3-32B on two H100s", _vllm(302_000, 15.3, 0.045, 4.38e-5, 1.6e-6)
    ),
    "llama-70b-4xh100": Machine(
        "Llama-3.1-70B on four H100s", _vllm(454_000, 15.1, 0.056, 2.87e-5, 9.8e-7)
    ),
    # The last, scaled: an H200 computes as fast, reads 4.8 TB/s for 3.35, and has 61 GB more.
    "llama-70b-4xh200": Machine(
        "Llama-3.1-70B on four H200s", _vllm(1_170_000, 10.5, 0.056, 2.0e-5, 9.8e-7)
    ),
}
