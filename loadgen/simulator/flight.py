"""One simulated request on its way, and the keys by which an engine knows its prompt."""

import itertools
from collections.abc import Sequence as Listing
from dataclasses import dataclass, field, replace

import orjson

from loadgen.engine.model import EngineModel, Sequence
from loadgen.request import Request
from loadgen.results import Record
from loadgen.workload.turns import Turn

_SESSION_KEY_TOKENS = 64  # Coarser than an engine's blocks, which makes long histories cheap.
_TEXT_KEY_TOKENS = 16


@dataclass(eq=False, slots=True)
class Flight(Sequence):
    turn: Turn = field(kw_only=True)
    record: Record = field(kw_only=True)
    engine: EngineModel | None = None
    withdrawn: bool = False  # Perhaps in the middle of a step, whose token then reaches nobody.

    @classmethod
    def of(cls, turn: Turn, record: Record) -> "Flight":
        request = turn.request
        block = request.prefix_block_tokens or _SESSION_KEY_TOKENS
        blocks = request.prompt_tokens // block
        keys, key = [], 0
        for block_id in request.prefix_ids[:blocks]:
            keys.append(key := hash((key, block_id)))
        if turn.session is not None:
            first = hash((key, -1, turn.history[0].number))
            keys += range(first, first + blocks - len(keys))
        sizes = request.prompt_tokens, max(1, request.output_tokens)
        return cls(*sizes, keys, block, turn=turn, record=record)

    def send_to(self, engine: EngineModel) -> None:
        self.engine = engine
        engine.add(self)

    def withdraw(self) -> None:
        self.withdrawn = True
        if self.engine:
            self.engine.abort(self)


def with_prefix_ids(requests: Listing[Request]) -> Listing[Request]:
    """Give real prompts the ids of their blocks, at the workload's mean bytes for a token."""
    real = [each for each in requests if each.messages is not None and not each.prefix_ids]
    if not real:
        return requests
    ratio = sum(len(_as_bytes(each)) for each in real) / max(1, sum(e.prompt_tokens for e in real))
    size = max(1, round(ratio * _TEXT_KEY_TOKENS))

    def keyed(request: Request) -> Request:
        if request.messages is None or request.prefix_ids:
            return request
        text = _as_bytes(request)
        cuts = itertools.pairwise(range(0, len(text) + 1, size))
        ids = tuple(hash(text[start:end]) for start, end in cuts)
        return replace(request, prefix_ids=ids, prefix_block_tokens=_TEXT_KEY_TOKENS)

    return [keyed(each) for each in requests]


def _as_bytes(request: Request) -> bytes:
    return orjson.dumps([request.tools, request.messages])
