"""Join requests into sessions: the pause before each turn, and the prompt that it extends."""

from collections import defaultdict
from dataclasses import replace
from itertools import count, islice, pairwise
from typing import NamedTuple

from gateway.traces.blocks import affordable_block_tokens
from gateway.traces.findings import Findings
from gateway.traces.request import Request


class Turn(NamedTuple):
    """What a row says of its place in a session."""

    session: str
    parent: str | None = None  # Bailian names each turn, and the turn that it follows.
    number: int = 0
    is_timed: bool = True
    pause_s: float | None = None
    pause_after_s: float | None = None
    prefix_tokens: int | None = None  # The part of the prompt that was carried over.


def link_sessions(
    requests: list[Request], turns: dict[int, Turn], has_common_clock: bool, findings: Findings
) -> None:
    """Changes `requests` in place. `turns` is by index into it."""
    sessions = _sessions(requests, turns)
    unshared = [
        indexes
        for indexes in sessions.values()
        if len(indexes) > 1 and not any(requests[at].messages for at in indexes)
    ]
    if not any(request.prefix_ids for request in requests):
        _share_prefixes(requests, turns, unshared, findings)
    for name, indexes in sessions.items():
        session = [(requests[at], turns[at]) for at in indexes]
        # In the order of the file's rows, which breaks ties between arrivals.
        for at, request in zip(
            sorted(indexes), _paced(name, session, has_common_clock, findings), strict=True
        ):
            requests[at] = request


def _sessions(requests: list[Request], turns: dict[int, Turn]) -> dict[str, list[int]]:
    roots: dict[str | None, str] = {}
    sessions = defaultdict(list)
    for at in sorted(turns, key=lambda at: requests[at].arrival_s):
        turn = turns[at]
        name = roots.get(turn.parent, turn.session)
        if turn.parent:
            roots[turn.session] = name
        sessions[name].append(at)
    for indexes in sessions.values():
        if all(turns[at].is_timed for at in indexes):
            indexes.sort(key=lambda at: (requests[at].arrival_s, turns[at].number, at))
        else:
            indexes.sort(key=lambda at: (turns[at].number, at))
    return sessions


def _paced(
    name: str, session: list[tuple[Request, Turn]], has_common_clock: bool, findings: Findings
) -> list[Request]:
    first = session[0][0]
    start_s = 0.0 if has_common_clock else first.arrival_s
    paced = [replace(first, session=name, arrival_s=first.arrival_s - start_s)]
    for (before, turn_before), (request, turn) in pairwise(session):
        gap_s = request.arrival_s - start_s - paced[-1].arrival_s if turn.is_timed else 0.0
        has_own_time = turn.is_timed and (gap_s > 0 or turn.number == turn_before.number)
        pause_s = turn_before.pause_after_s if turn.pause_s is None else turn.pause_s
        took_s = before.observed.end_s if before.observed else None
        if pause_s is None and turn.is_timed and took_s is not None and gap_s >= took_s:
            pause_s = round(gap_s - took_s, 9)
            findings.assume(
                "a session's turn is sent after the one before has ended and the recorded pause "
                "has passed (--column session= keeps to the recorded times)"
            )
        elif pause_s is None and not (has_common_clock and has_own_time):
            pause_s = max(round(gap_s, 9), 0.0) if took_s is None else 0.0
            if took_s is None:
                taken = "the time since the last began" if has_own_time else "0"
                findings.assume(
                    f"turns with no recorded pause: took {taken} (see --column pause=NAME)"
                )
        if gap_s > 0 or pause_s is None:
            arrival_s = request.arrival_s - start_s
        else:  # No time, or that of the session's start again.
            arrival_s = paced[-1].arrival_s + pause_s
        paced.append(replace(request, session=name, pause_s=pause_s, arrival_s=arrival_s))
    return paced


def _share_prefixes(
    requests: list[Request], turns: dict[int, Turn], sessions: list[list[int]], findings: Findings
) -> None:
    tokens = sum(requests[at].prompt_tokens for indexes in sessions for at in indexes)
    block_tokens = affordable_block_tokens(tokens)
    fresh = count()
    for indexes in sessions:
        ids: tuple[int, ...] = ()
        tokens_before = 0
        for at in indexes:
            request, shared_tokens = requests[at], turns[at].prefix_tokens
            if shared_tokens is None:  # A prompt that shrinks has been summarised or begun anew.
                shared_tokens = tokens_before if request.prompt_tokens >= tokens_before else 0
                findings.assume(
                    "sessions have lengths only: each prompt extends the one before, unless it is "
                    "shorter (--column session= shares nothing)"
                )
            ids = ids[: shared_tokens // block_tokens]
            ids += tuple(islice(fresh, request.prompt_tokens // block_tokens - len(ids)))
            tokens_before = request.prompt_tokens
            if ids:
                requests[at] = replace(request, prefix_ids=ids, prefix_block_tokens=block_tokens)
