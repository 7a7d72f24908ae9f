"""What the predictor keeps of a request: a few numbers and hashes, never text."""

import math
from dataclasses import dataclass
from zlib import crc32


@dataclass(frozen=True, slots=True)
class Features:
    cells: tuple[tuple[int, ...], ...]  # From the widest population to the narrowest.
    hint_tokens: int | None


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
    application = crc32(system[:200].encode(errors="replace")) % 256
    octaves = math.log2(max(prompt_tokens, 1))
    sizes = ((application, level, int(octaves * 4**level / 2)) for level in range(3))
    return Features(((), *sizes), hint_tokens)
