"""Prefix ids, and how many tokens each stands for where the file does not say."""

from collections import Counter
from hashlib import blake2b

from gateway.errors import UserError
from gateway.traces.findings import Findings, quoted, unpacked

_USUAL_TOKENS = 512
_SIZES = [2**power for power in range(13)]
_FINEST_TOKENS = 16
_MAX_MADE_UP_IDS = 4_000_000
_MOST_ROWS = 0.9  # Published traces have a few rows whose ids were cut or padded.


class BlockSizes:
    """A size fits a row that has an id for each whole block, and perhaps one for the rest."""

    def __init__(self) -> None:
        self._rows: Counter[tuple[int, int]] = Counter()  # By the slice of _SIZES that fits.

    def see(self, prompt_tokens: int, ids: int) -> None:
        least = prompt_tokens // (ids + 1) + 1
        most = (prompt_tokens - 1) // (ids - 1) if ids > 1 else _SIZES[-1]
        self._rows[(least - 1).bit_length(), max(most, 0).bit_length()] += 1

    def best(self, typical_tokens: int = _USUAL_TOKENS) -> int | None:
        fits = Counter[int]()
        for (start, end), rows in self._rows.items():
            fits.update(dict.fromkeys(_SIZES[start:end], rows))
        most = max(fits.values(), default=0)
        best = [size for size in fits if fits[size] == most >= _MOST_ROWS * self._rows.total()]
        return typical_tokens if typical_tokens in best else best[0] if len(best) == 1 else None

    def decide(self, typical_tokens: int | None, findings: Findings) -> int:
        typical_tokens = typical_tokens or _USUAL_TOKENS
        if not self._rows:
            return typical_tokens
        if size := self.best(typical_tokens):
            reason = "which fits their number"
        else:
            size, reason = typical_tokens, "though they then cover only the start of the prompts"
            with_room = sum(rows for (_, end), rows in self._rows.items() if 2**end > size)
            if with_room < _MOST_ROWS * self._rows.total():
                raise UserError(
                    f"{findings.path}: no usual block size fits the number of hash_ids; give "
                    "--hash-block-tokens N, or --column hash_ids= to do without them"
                )
        findings.assume(
            f"hash_ids read as blocks of {size} tokens, {reason} (see --hash-block-tokens)"
        )
        return size


def affordable_block_tokens(prompt_tokens: int) -> int:
    """For ids that the reader makes up: as fine as an engine's blocks, unless they are too many."""
    block_tokens = _FINEST_TOKENS
    while prompt_tokens > block_tokens * _MAX_MADE_UP_IDS:
        block_tokens *= 2
    return block_tokens


def block_ids(value: object) -> list[int]:
    ids = unpacked(value)
    if not isinstance(ids, list):
        raise ValueError(f"hash_ids {quoted(ids)} is not a list")
    return list(map(_block_id, ids)) if set(map(type, ids)) - {int} else ids


def _block_id(value: object) -> int:
    number = unpacked(value)
    if type(number) in (int, float) and not number % 1:
        return int(number)
    if isinstance(value, str):  # A digest.
        return int.from_bytes(blake2b(value.encode(), digest_size=7).digest())
    raise ValueError(f"{quoted(value)} in hash_ids is neither a whole number nor text")
