"""Cuts a prompt into hashed blocks, so that requests with a common start can be recognised.

A key stands for all the text and cuts before it, and is the same in every process. Cuts depend only
on the text before them. They fall at fixed places, ever further apart, which leaves about 2% of a
prompt without a key. They also end each of the first messages, so that conversations with one long
system prompt differ from their first turn on.
"""

from array import array
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate, pairwise
from struct import pack
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from gateway.dialects.prompt import Prompt
from gateway.scheduling.job import NO_PREFIX, Prefix

_FIRST_BLOCK_BYTES = 128  # Engines share whole blocks only.
_GROWTH = 48
_PIECES_WITH_A_KEY = 16
_OPENING_CHARACTERS = 4096
_PLACES = list(
    accumulate(
        range(511),  # As far as 90 MB.
        lambda place, _: place + max(_FIRST_BLOCK_BYTES, place // _GROWTH),
        initial=_FIRST_BLOCK_BYTES,
    )
)


class Blocks(NamedTuple):
    keys: "array[int]"
    cuts: list[int]  # In bytes of `data`.
    data: bytes
    piece_ends: list[int]

    def prefix(self, prompt: Prompt, text_tokens: int, media_tokens: Sequence[int] = ()) -> Prefix:
        """`text_tokens` leaves out media, and is spread evenly over the text."""
        if not self.keys:
            return NO_PREFIX
        size = len(self.data)
        ends = [cut * text_tokens // size for cut in self.cuts]
        if media_tokens:  # Each has a piece, which is its hash.
            places = [self.piece_ends[index] for index in prompt.media_at]
            before = [0, *accumulate(media_tokens)]
            for number, cut in enumerate(self.cuts):
                ends[number] += before[bisect_right(places, cut)]
        return Prefix(self.keys, array("q", ends))


def blocks_of(prompt: Prompt) -> Blocks:
    pieces = _pieces(prompt)
    data, piece_ends = b"".join(pieces), list(accumulate(map(len, pieces)))
    cuts = _PLACES[: bisect_right(_PLACES, len(data))]
    for end in piece_ends[:_PIECES_WITH_A_KEY]:
        if end > _FIRST_BLOCK_BYTES and cuts[(place := bisect_right(cuts, end)) - 1] != end:
            cuts.insert(place, end)
    key, view = _seed(prompt), memoryview(data)
    keys = [key := xxh3_64_intdigest(view[start:end], key) for start, end in pairwise([0, *cuts])]
    return Blocks(array("q", pack(f"{len(keys)}Q", *keys)), cuts, data, piece_ends)


def opening_of(prompt: Prompt) -> int:
    """A hash that every turn of one conversation has: of all up to its first user message's end.

    A prompt that starts with the user's words may be one text that grows, so only its start counts.
    """
    key = _seed(prompt)
    for number, message in enumerate(prompt.messages or [{"content": prompt.last_user}]):
        text, last = message["content"], message.get("role", "user") == "user"
        text = text[:_OPENING_CHARACTERS] if last and not number else text
        key = xxh3_64_intdigest(text.encode(errors="replace"), key)
        if last:
            break
    return key >> 1


def _seed(prompt: Prompt) -> int:
    return xxh3_64_intdigest(f"{prompt.model}\0{prompt.cache_salt}".encode(errors="replace"))


def _pieces(prompt: Prompt) -> list[bytes]:
    if len(prompt.texts) + len(prompt.token_ids) > 1:
        return []
    if not prompt.token_ids:
        return [piece.encode("utf-8", "replace") for piece in prompt.pieces]
    try:
        return [array("I", prompt.token_ids[0]).tobytes()]
    except OverflowError:  # No vocabulary has such an id.
        return []
