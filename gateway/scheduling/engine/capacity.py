"""What one engine can hold, and how it allocates."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Capacity:
    kv_tokens: int
    block_tokens: int = 1
    max_sequences: int = 1024
    max_prefill_tokens: int | None = None
    context_tokens: int | None = None
    prefix_caching: bool = False
    up_front_tokens: int = 0  # How much of `max_tokens` the engine takes at a time.
    first_tokens: int | None = None  # With those: what surely fits, if `kv_tokens` may not.
    hard: bool = False  # Overflow fails every running request, so no forecast is trusted.
    opaque: bool = False  # `kv_tokens` is unknown, or is one hidden engine's. Streams must tell.
    capped: bool = False  # An operator set `kv_tokens`, so no more is used whatever is learned.
    kept_back_share: float = 0.0  # Of a sequence's remaining `max_tokens`. No gauge shows it.
    most_kept_back_tokens: float = 0.0

    def kept_back(self, remaining_tokens: float) -> float:
        """What the engine keeps free for a sequence that may still produce so many tokens."""
        return min(self.kept_back_share * max(0, remaining_tokens), self.most_kept_back_tokens)
