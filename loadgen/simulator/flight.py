"""One simulated request on its way, and the keys by which an engine knows its prompt."""

from dataclasses import dataclass, field

from loadgen.engine.model import EngineModel, Sequence
from loadgen.results import Record
from loadgen.workload.turns import Turn

_SESSION_KEY_TOKENS = 64  # Coarser than an engine's blocks, which makes long histories cheap.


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
