"""Estimates the tokens of images, sounds and files, and learns them from the engines' usage.

Some models take a token for each patch of an image, up to a cap, and others a fixed number. So each
class of size has a factor of its own on the first guess.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import TypeAlias

from gateway.dialects.media import Medium

_Class: TypeAlias = tuple[str, int, int]  # The kind, and half octaves of pixels and of bytes.
Guesses: TypeAlias = dict[_Class, float]  # The first guess at a prompt's media, by class.

_USUAL_TOKENS = 768  # Where there are no dimensions.
_PIXELS_PER_TOKEN = 32 * 32
_FEWEST_TOKENS, _MOST_TOKENS = 64, 16_384
_MEMORY = 4  # Answers.
_UNSEEN = 0.01  # What a guess is worth, in answers.


class MediaTokens:
    def __init__(self) -> None:
        self._factors: dict[_Class, float] = {}
        self._answers: Counter[_Class] = Counter()

    def estimate(self, media: Sequence[Medium]) -> tuple[list[int], Guesses]:
        """The tokens of each, and what `learn` will need."""
        sized = [(_class_of(each), _first_guess(each)) for each in media]
        guesses: Guesses = {}
        for key, guess in sized:
            guesses[key] = guesses.get(key, 0) + guess
        factors = {key: self._factor(key) for key in guesses}
        return [math.ceil(guess * factors[key]) for key, guess in sized], guesses

    def learn(self, guesses: Guesses, tokens: int) -> None:
        """`tokens` is what all of one prompt's media took. The least known take the blame."""
        parts = {key: guess * self._factor(key) for key, guess in guesses.items()}
        doubts = {key: part / (self._answers[key] or _UNSEEN) for key, part in parts.items()}
        error, doubt = tokens - sum(parts.values()), sum(doubts.values())
        for key, part in parts.items():
            self._answers[key] = min(self._answers[key] + 1, _MEMORY)
            part += error * doubts[key] / doubt / self._answers[key]
            self._factors[key] = max(part, 1.0) / guesses[key]

    def _factor(self, key: _Class) -> float:
        if key in self._factors:
            return self._factors[key]
        kind, pixels, size = key
        alike = [
            (abs(other[1] - pixels + other[2] - size), factor)
            for other, factor in self._factors.items()
            if (other[0], not other[1], not other[2]) == (kind, not pixels, not size)
        ]
        return min(alike, default=(0, 1.0))[1]


def _class_of(medium: Medium) -> _Class:
    return medium.kind, (medium.pixels**2).bit_length(), (medium.encoded_bytes**2).bit_length()


def _first_guess(medium: Medium) -> float:
    if not medium.pixels:
        return _USUAL_TOKENS
    return min(max(medium.pixels / _PIXELS_PER_TOKEN, _FEWEST_TOKENS), _MOST_TOKENS)
