"""What the predictor keeps of a request: a few numbers and hashes, never text.

Saved states are keyed by these hashes, so a change to them needs a new state version.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

SLOT_BITS = 17
MOST_TOKENS = 10_000_000  # Larger counts are taken as this, which keeps the arithmetic finite.

_HEAD_CHARS, _TAIL_CHARS = 640, 320  # Instructions stand before or after the material.
_HEAD_WORDS, _TAIL_WORDS = 112, 48
_OPENING_CHARS = 96
_MIX = np.uint32(0x9E3779B1)
_NO_SLOTS = np.empty(0, np.uint32)
_ONE, _SLOT_SHIFT = np.uint32(1), np.uint32(32 - SLOT_BITS)


def _character_hashes() -> NDArray[np.uint32]:
    """By code point: 0 for a space, odd for digits and the letters of spaced scripts, else even."""
    hashes = np.arange(1, 1 + (1 << 16), dtype=np.uint32)
    for _ in range(3):
        hashes *= _MIX
        hashes ^= hashes >> np.uint32(15)
    hashes &= ~_ONE
    for first, last in ("09", "az", "\u00c0\u0dff", "\u1e00\u1fff"):
        hashes[ord(first) : ord(last) + 1] |= _ONE
    hashes[ord(" ")] = 0
    return hashes


_CHARACTER_HASHES = _character_hashes()


@dataclass(slots=True, eq=False)
class Features:
    application: int  # A hash of how the system prompt opens, the traits, and first turn or not.
    octaves: float  # log2 of the prompt's tokens.
    slots: NDArray[np.uint32]  # Hashed words, word pairs and facts, each once.
    log_hint: float | None
    log_max_tokens: float | None


def extract(
    *,
    system: str,
    text: str,
    prompt_tokens: int,
    turns: int = 1,
    hint_tokens: int | None = None,
    max_tokens: int | None = None,
    traits: tuple[str, ...] = (),
    wants_words: Callable[[Features], bool] | None = None,
) -> Features:
    """Reduce a request to its features, reading only the two ends of each string."""
    # Without digits, so that a date or a user's number does not make a new application.
    opening = _encode(system[:_OPENING_CHARS]).translate(None, b"0123456789")
    application = crc32(opening, crc32(_encode(repr((turns > 1, sorted(traits))))))
    features = Features(
        application,
        log_tokens(prompt_tokens) / math.log(2),
        _NO_SLOTS,
        None if hint_tokens is None else log_tokens(hint_tokens),
        None if max_tokens is None else log_tokens(max_tokens),
    )
    if wants_words and not wants_words(features):
        return features
    # Each fact is given twice or more, since it is worth more than a word.
    facts = []
    if text:
        size = int(2 * math.log2(len(text)))
        facts += [application ^ band for band in range(size + 1, size + 5)]  # Overlapping bands.
    if system:
        whole = crc32(_encode(_ends(system)))
        facts += [whole, whole ^ application]
    if max_tokens is not None:
        limit = crc32(b"limit %d" % (4 * log_tokens(max_tokens)))
        facts += [limit, limit ^ application]
    features.slots = _slots(text, application, facts)
    return features


def log_tokens(tokens: int) -> float:
    return math.log(min(max(tokens, 1), MOST_TOKENS))


def _slots(text: str, application: int, facts: list[int]) -> NDArray[np.uint32]:
    slots = np.array(facts, np.uint32)
    if not facts:
        return slots
    if text:
        shared = _word_hashes(text)
        own = shared ^ np.uint32(application)  # A word may mean more in one application.
        slots = np.concatenate((slots, shared[1:-1], own[1:-1], own[:-1] * _MIX + shared[1:]))
    slots *= _MIX
    slots >>= _SLOT_SHIFT
    slots.sort()
    first = np.empty(slots.size, bool)  # np.unique takes several times as long.
    first[0] = True
    np.not_equal(slots[1:], slots[:-1], out=first[1:])
    return slots[first]


def _word_hashes(text: str) -> NDArray[np.uint32]:
    """One for each word, between a start and an end mark. Punctuation and CJK go by the character.

    A word's hash is a sum over its pairs of letters, which costs the same for any script.
    """
    marked = f" \x02{_ends(text).lower()}\x03".encode("utf-32-le", "replace")
    hashes = _CHARACTER_HASHES.take(np.frombuffer(marked, "<u2")[::2])
    previous, current = hashes[:-1], hashes[1:]
    continues = previous & current & _ONE
    (starts,) = (np.sign(current) - continues).nonzero()
    terms = current + current * (previous >> _ONE) * continues
    words: NDArray[np.uint32] = np.add.reduceat(terms, starts, dtype=np.uint32)
    if words.size > _HEAD_WORDS + _TAIL_WORDS:
        return np.concatenate((words[:_HEAD_WORDS], words[-_TAIL_WORDS:]))
    return words


def _ends(text: str) -> str:
    if len(text) <= _HEAD_CHARS + _TAIL_CHARS:
        return text
    return f"{text[:_HEAD_CHARS]} {text[-_TAIL_CHARS:]}"


def _encode(text: str) -> bytes:
    return text.encode(errors="replace")  # JSON can carry lone surrogates.
