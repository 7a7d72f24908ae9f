"""One simulated request on its way."""

from dataclasses import dataclass, field

from loadgen.engine.model import Sequence
from loadgen.request import Request
from loadgen.results import Record


@dataclass(eq=False, slots=True)
class Flight(Sequence):
    request: Request = field(kw_only=True)
    record: Record = field(kw_only=True)
    evicted: bool = False  # Perhaps in the middle of a step, whose token then reaches nobody.

    @classmethod
    def of(cls, request: Request, record: Record | None = None) -> "Flight":
        block = request.prefix_block_tokens
        keys, key = [], 0
        for block_id in request.prefix_ids[: request.prompt_tokens // block] if block else ():
            keys.append(key := hash((key, block_id)))
        record = record or Record(request.arrival_s, request.prompt_tokens, request.output_tokens)
        sizes = request.prompt_tokens, max(1, request.output_tokens)
        return cls(*sizes, keys, block, request=request, record=record)
