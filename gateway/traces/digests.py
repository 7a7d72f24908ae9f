"""Rebuild shared prefixes and sessions from the prompt digests in the gateway's request log."""

from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

from gateway.traces.blocks import affordable_block_tokens
from gateway.traces.findings import Findings, unpacked
from gateway.traces.layout import Row
from gateway.traces.numbers import MAX_TOKENS
from gateway.traces.request import Request
from gateway.traces.sessions import Turn

_DIGEST_CHARS = 8


class Digests(NamedTuple):
    """Each digest stands for all of the prompt up to the end of a stretch of uneven length."""

    joined: str
    stretch_tokens: list[int]

    def each(self) -> list[str]:
        text = self.joined
        return [text[at : at + _DIGEST_CHARS] for at in range(0, len(text), _DIGEST_CHARS)]


def digests_in(row: Row) -> Digests | None:
    if not row.layout.is_gateway_log or "digests" not in row.values:
        return None
    joined, tokens = str(row.values["digests"]), unpacked(row.values.get("digest_tokens"))
    tokens = list(map(unpacked, tokens)) if isinstance(tokens, list) else []
    if len(joined) != _DIGEST_CHARS * len(tokens) or not all(
        type(each) in (int, float) and 0 <= each <= MAX_TOKENS for each in tokens
    ):
        raise ValueError("prefix_tokens is not a list with a length for each of prefix_hashes")
    return Digests(joined, list(map(int, tokens)))


def share_by_digests(requests: list[Request], digests: dict[int, Digests]) -> None:
    """Changes `requests` in place. `digests` is by index into it."""
    block_tokens = affordable_block_tokens(sum(requests[at].prompt_tokens for at in digests))
    # A stretch's length differs a little from line to line. It keeps the blocks that it got
    # first, or prompts that agree would part at the first difference.
    blocks: dict[str, tuple[int, ...]] = {}
    next_id = 0
    for at, prompt in digests.items():
        ids: list[int] = []
        most = requests[at].prompt_tokens // block_tokens
        for digest, end in zip(prompt.each(), accumulate(prompt.stretch_tokens), strict=True):
            if digest not in blocks:
                count = max(min(end // block_tokens, most) - len(ids), 0)
                blocks[digest] = tuple(range(next_id, next_id + count))
                next_id += count
            ids += blocks[digest]
        if ids[:most]:
            requests[at] = replace(
                requests[at], prefix_ids=tuple(ids[:most]), prefix_block_tokens=block_tokens
            )


def unnamed_turns(
    requests: list[Request], digests: dict[int, Digests], named: dict[int, Turn], findings: Findings
) -> dict[int, Turn]:
    """A request that starts with all of one that has ended is taken for its next turn."""
    turns: dict[int, Turn] = {}
    last_turns: dict[tuple[str | None, str], int] = {}  # By tenant and final digest.
    for at in sorted(digests.keys() - named.keys(), key=lambda at: requests[at].arrival_s):
        request, own = requests[at], digests[at].each()
        for digest in reversed(own):
            before_at = last_turns.get((request.tenant, digest))
            # Stretches grow long, so a late turn may add no digest. A second turn always does.
            if before_at is None or (digest == own[-1] and before_at not in turns):
                continue
            if _may_follow(requests[before_at], request):
                turns[at] = turns.setdefault(before_at, Turn(f"inferred-{before_at}"))
                del last_turns[request.tenant, digest]
                findings.assume(
                    "a request with no session that starts with all of an earlier prompt is read "
                    "as its next turn (--column session= keeps them apart)"
                )
                break
        last_turns[request.tenant, own[-1]] = at
    return turns


def _may_follow(before: Request, request: Request) -> bool:
    took_s = before.observed.end_s if before.observed else None
    has_ended = took_s is not None and before.arrival_s + took_s <= request.arrival_s
    return has_ended and request.prompt_tokens > before.prompt_tokens
