"""What the predictor keeps of a request: a few numbers and hashes, never text.

Saved states are keyed by these hashes, so a change to them needs a new state version.
"""

import math
import re
from dataclasses import dataclass
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

SLOT_BITS = 17
MOST_TOKENS = 10_000_000  # Larger counts are taken as this, which keeps the arithmetic finite.

_HEAD_CHARS, _TAIL_CHARS = 640, 320  # Instructions stand before or after the material.
_HEAD_WORDS, _TAIL_WORDS = 112, 48
_OPENING_CHARS = 96
# A run of an alphabetic script is one word. Punctuation and CJK count by the character.
_WORD = re.compile(r"[0-9a-z\u00c0-\u0dff\u1e00-\u1fff]+|[^ ]")
_MIX = np.uint32(0x9E3779B1)


@dataclass(frozen=True, slots=True, eq=False)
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
) -> Features:
    """Reduce a request to its features, reading only the two ends of each string."""
    # Without digits, so that a date or a user's number does not make a new application.
    opening = _encode(system[:_OPENING_CHARS]).translate(None, b"0123456789")
    application = crc32(opening, crc32(_encode(repr((turns > 1, sorted(traits))))))
    # Each fact is given twice or more, since it is worth more than a word.
    facts = []
    if text:
        size = int(2 * math.log2(len(text)))
        facts += [crc32(b"size %d %d" % (i, (size + i) // 4), application) for i in range(4)]
    if system:
        whole = crc32(_encode(_ends(system)))
        facts += [whole, whole ^ application]
    if max_tokens is not None:
        limit = crc32(b"limit %d" % (4 * log_tokens(max_tokens)))
        facts += [limit, limit ^ application]
    return Features(
        application,
        log_tokens(prompt_tokens) / math.log(2),
        _slots(text, application, facts),
        None if hint_tokens is None else log_tokens(hint_tokens),
        None if max_tokens is None else log_tokens(max_tokens),
    )


def log_tokens(tokens: int) -> float:
    return math.log(min(max(tokens, 1), MOST_TOKENS))


def _slots(text: str, application: int, facts: list[int]) -> NDArray[np.uint32]:
    slots = np.array(facts, np.uint32)
    if words := _WORD.findall(_ends(text).lower()):
        del words[_HEAD_WORDS:-_TAIL_WORDS]
        shared = np.array([1, *map(crc32, _encode(" ".join(words)).split(b" ")), 2], np.uint32)
        own = shared ^ np.uint32(application)  # A word may mean more in one application.
        slots = np.concatenate((slots, shared[1:-1], own[1:-1], own[:-1] * _MIX + shared[1:]))
    if not slots.size:
        return slots
    slots = (slots * _MIX) >> np.uint32(32 - SLOT_BITS)
    slots.sort()
    first = np.ones(slots.size, bool)  # np.unique takes several times as long.
    first[1:] = slots[1:] != slots[:-1]
    return slots[first]


def _ends(text: str) -> str:
    if len(text) <= _HEAD_CHARS + _TAIL_CHARS:
        return text
    return f"{text[:_HEAD_CHARS]} {text[-_TAIL_CHARS:]}"


def _encode(text: str) -> bytes:
    return text.encode(errors="replace")  # JSON can carry lone surrogates.
