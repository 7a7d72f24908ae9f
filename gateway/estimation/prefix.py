"""Cuts a prompt into hashed blocks, so that requests with a common start can be recognised.

Cuts depend only on the text before them. Blocks grow with their position, which bounds their
number and keeps the error in a shared length under 2%.
"""

from array import array
from collections.abc import Sequence

from gateway.dialects.prompt import Prompt
from gateway.scheduling.job import NO_PREFIX, Prefix

_FIRST_BLOCK_CHARACTERS = 128
_FIRST_BLOCK_IDS = 32
_GROWTH = 64
_MAX_BLOCKS = 1024


def prefix_of(prompt: Prompt, prompt_tokens: int) -> Prefix:
    """`prompt_tokens` leaves out media; it is spread evenly over the text."""
    if len(prompt.texts) + len(prompt.token_ids) > 1:
        return NO_PREFIX
    seed = hash((prompt.model, prompt.cache_salt))
    if prompt.token_ids:
        return _cut([tuple(prompt.token_ids[0])], seed, _FIRST_BLOCK_IDS, 1.0)
    characters = max(1, sum(map(len, prompt.pieces)))
    shareable = prompt.pieces[: prompt.shareable_pieces]
    return _cut(shareable, seed, _FIRST_BLOCK_CHARACTERS, prompt_tokens / characters)


def _cut(
    pieces: Sequence[str | tuple[int, ...]], key: int, first_block: int, tokens_per_item: float
) -> Prefix:
    keys, ends = array("q"), array("q")
    position = 0
    for piece in pieces:
        offset = 0
        while offset < len(piece) and len(keys) < _MAX_BLOCKS:
            block = piece[offset : offset + max(first_block, position // _GROWTH)]
            offset += len(block)
            position += len(block)
            key = hash((key, block))
            if position >= first_block:  # Engines share whole blocks only.
                keys.append(key)
                ends.append(int(position * tokens_per_item))
    return Prefix(keys, ends)
