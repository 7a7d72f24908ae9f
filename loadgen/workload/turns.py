"""Links each request to its session's other turns."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from loadgen.request import Request


@dataclass(eq=False, slots=True)
class Turn:
    request: Request
    number: int  # Its place in the workload.
    session: int | None = None  # The number of its session's first turn.
    # The turn whose prompt and answer begin this prompt, where the trace does not spell that out.
    extends: "Turn | None" = field(default=None, repr=False)
    waits: bool = False  # Whether it is sent only after the turn before it was answered.
    follower: "Turn | None" = field(default=None, repr=False)  # The turn that waits for this one.

    @property
    def history(self) -> list["Turn"]:
        """The turns that make up its prompt, ending with itself."""
        turns = [self]
        while earlier := turns[-1].extends:
            turns.append(earlier)
        return turns[::-1]

    @property
    def followers(self) -> list["Turn"]:
        """The turns that are never sent if this one fails."""
        turns = [self]
        while later := turns[-1].follower:
            turns.append(later)
        return turns[1:]


def link_turns(requests: Sequence[Request]) -> list[Turn]:
    turns = [Turn(request, number) for number, request in enumerate(requests)]
    latest: dict[str, Turn] = {}
    for turn in turns:
        request = turn.request
        if request.session is None:
            continue
        before = latest.get(request.session)
        latest[request.session] = turn
        turn.session = before.session if before else turn.number
        if before and request.pause_s is not None:
            before.follower, turn.waits = turn, True
        if before and _grows(before.request, request):
            turn.extends = before
    return turns


def openers(requests: Sequence[Request]) -> list[Request]:
    """Each session's first turn, and every request that has no session."""
    firsts: dict[str | int, Request] = {}
    for number, request in enumerate(requests):
        firsts.setdefault(number if request.session is None else request.session, request)
    return list(firsts.values())


def _grows(before: Request, after: Request) -> bool:
    covered_tokens = len(before.prefix_ids) * before.prefix_block_tokens
    return (
        covered_tokens <= before.prompt_tokens < after.prompt_tokens
        and before.prefix_ids == after.prefix_ids
        and before.messages is None
    )
