"""Estimates prompt tokens from the size of the text, by a ratio that it learns from true counts."""

from gateway.estimation.prompt import Prompt

TOKENS_PER_MESSAGE = 4  # Roles and separators in a typical chat template.
_KEPT = 0.98
_TRUSTED_AFTER = 32
_RECOUNT_EVERY = 256


class TokenRatio:
    """It works on UTF-8 bytes, whose ratio to tokens varies less by language than characters'."""

    def __init__(self) -> None:
        self._bytes, self._tokens = 16.0, 4.0
        self._counts = self._asked = 0

    def may_stand_in(self) -> bool:
        """Whether a true count can be skipped. Now and then it cannot, so the ratio stays true."""
        self._asked += 1
        return self._counts >= _TRUSTED_AFTER and self._asked % _RECOUNT_EVERY > 0

    def estimate(self, prompt: Prompt) -> int:
        overhead = TOKENS_PER_MESSAGE * len(prompt.messages)
        return max(1, round(prompt.text_bytes * self._tokens / self._bytes) + overhead)

    def learn(self, text_bytes: int, messages: int, tokens: int) -> None:
        self._bytes = self._bytes * _KEPT + text_bytes
        self._tokens = self._tokens * _KEPT + max(1, tokens - TOKENS_PER_MESSAGE * messages)
        self._counts += 1
