"""The prefixes that real prompts share, in the form that traces without text give them."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import orjson

from loadgen.request import Request

_TEXT_KEY_TOKENS = 16


def with_prefix_ids(requests: Sequence[Request]) -> Sequence[Request]:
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


def coarser(request: Request, most_tokens: int) -> Request:
    """Join its ids into fewer, each of at most `most_tokens`. Those left over are dropped."""
    ids, tokens = request.prefix_ids, request.prefix_block_tokens
    if not ids or (group := most_tokens // tokens) < 2:
        return request
    cuts = itertools.pairwise(range(0, len(ids) + 1, group))
    joined = tuple(hash(ids[start:end]) for start, end in cuts)
    return replace(request, prefix_ids=joined, prefix_block_tokens=group * tokens)


def _as_bytes(request: Request) -> bytes:
    return orjson.dumps([request.tools, request.messages])
