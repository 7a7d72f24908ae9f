"""Estimates prompt tokens from the size of the text, by ratios that it learns from true counts.

A chat template can add more tokens than a short prompt has, so each size class has its own ratio.
Otherwise the predictor would learn from one size while the gateway is idle, and be asked about
another under load.
"""

from gateway.dialects.prompt import Prompt

TOKENS_PER_MESSAGE = 4  # Roles and separators in a typical chat template.
_USUAL_BYTES_PER_TOKEN = 4
_KEPT = 0.98
_TRUSTED_AFTER = 32
_RECOUNT_EVERY = 256
_ALL = (False, -1)


class TokenRatio:
    """It works on UTF-8 bytes, whose ratio to tokens varies less by language than characters'."""

    def __init__(self) -> None:
        self._sums = {_ALL: (4.0, 4.0)}  # By class: the tokens first guessed, and those counted.
        self._counts = self._asked = 0

    def may_stand_in(self, prompt: Prompt) -> bool:
        """Whether a true count can be skipped. Now and then it cannot, so the ratio stays true."""
        self._asked += 1
        known = _guess(prompt.text_bytes, len(prompt.messages))[1] in self._sums
        return known and self._counts >= _TRUSTED_AFTER and self._asked % _RECOUNT_EVERY > 0

    def estimate(self, prompt: Prompt) -> int:
        guess, size_class = _guess(prompt.text_bytes, len(prompt.messages))
        guessed, counted = self._sums.get(size_class) or self._sums[_ALL]
        return max(1, round(guess * counted / guessed))

    def learn(self, text_bytes: int, messages: int, tokens: int) -> None:
        guess, size_class = _guess(text_bytes, messages)
        for key in (size_class, _ALL):
            guessed, counted = self._sums.get(key, (0.0, 0.0))
            self._sums[key] = guessed * _KEPT + guess, counted * _KEPT + tokens
        self._counts += 1


def _guess(text_bytes: int, messages: int) -> tuple[float, tuple[bool, int]]:
    tokens = max(1.0, text_bytes / _USUAL_BYTES_PER_TOKEN + TOKENS_PER_MESSAGE * messages)
    return tokens, (messages > 0, int(tokens).bit_length())
