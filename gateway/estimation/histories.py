"""Remembers the token counts of long prompts, so that a later turn need count only what is new."""

from bisect import bisect_right
from collections import OrderedDict
from typing import NamedTuple

from gateway.estimation.prefix import Blocks

_LEAST_BYTES = 8192  # A shorter history is as quickly counted again.
_MAX_KEYS = 16_384


class Marks(NamedTuple):
    """Where a later turn will find this prompt: keys, and the share of it that each stands for."""

    keys: tuple[int, ...] = ()
    shares: tuple[float, ...] = ()

    @classmethod
    def of(cls, blocks: Blocks) -> "Marks":
        """The last key is lost where the last message grows, so the one before it serves too."""
        if not blocks.keys or blocks.cuts[-1] < _LEAST_BYTES:
            return cls()
        shares = (cut / len(blocks.data) for cut in blocks.cuts[-2:])
        return cls(tuple(blocks.keys[-2:]), tuple(shares))


class History(NamedTuple):
    """The start of a prompt that was counted before, and what follows it."""

    tokens: int
    tokens_per_byte: float
    rest: bytes
    rest_pieces: int


class Histories:
    """It holds keys and counts, and no text."""

    def __init__(self) -> None:
        self._tokens: OrderedDict[int, int] = OrderedDict()

    def remember(self, marks: Marks, tokens: int) -> None:
        for key, share in zip(*marks, strict=True):
            self._tokens[key] = round(tokens * share)
            self._tokens.move_to_end(key)
        while len(self._tokens) > _MAX_KEYS:
            self._tokens.popitem(last=False)

    def find(self, blocks: Blocks) -> History | None:
        if len(blocks.data) < _LEAST_BYTES:
            return None
        key = next(filter(self._tokens.__contains__, reversed(blocks.keys)), None)
        if key is None:
            return None
        self._tokens.move_to_end(key)
        cut, tokens = blocks.cuts[blocks.keys.index(key)], self._tokens[key]
        pieces = len(blocks.piece_ends) - bisect_right(blocks.piece_ends, cut)
        return History(tokens, tokens / cut, blocks.data[cut:], pieces)
