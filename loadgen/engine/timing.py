"""How long an engine's step takes."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class StepTime:
    """A linear model. The defaults fit Vidur's profiles of Llama-2-70B on two A100s."""

    base_ms: float = 51.0
    ms_per_prefill_token: float = 0.321
    ms_per_decode_seq: float = 0.188
    ms_per_kv_token: float = 0.000102
    ms_per_prefill_pair: float = 0.0  # Attention: a prompt token computed, and one before it.

    def seconds(self, prefill_tokens: int, decoding: int, kv_tokens: int, pairs: float) -> float:
        return (
            self.base_ms
            + self.ms_per_prefill_token * prefill_tokens
            + self.ms_per_decode_seq * decoding
            + self.ms_per_kv_token * kv_tokens
            + self.ms_per_prefill_pair * pairs
        ) / 1000


UNIT_STEPS = StepTime(1000.0, 0.0, 0.0, 0.0)
