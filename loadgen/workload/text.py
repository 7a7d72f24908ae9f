"""The chat that a turn sends, with made-up text where a workload has only lengths.

Each word is one token. A prefix block's words depend on its id and place, and the rest on the
number of the turn that adds them, so a prompt says nothing of its answer's length.
"""

import hashlib
from functools import lru_cache
from typing import Any

from loadgen.workload.turns import Turn

# 256 words so common that each is one token in usual vocabularies.
_WORDS = """
    the of and to in is that it for on was with as at by be this have from or one had not but
    what all were when we there can an your which their said if do will each about how up out
    them then she many some so these would other into has more her two like him see time could
    no make than first been its who now people my made over did down only way find use may water
    long little very after words called just where most know get through back much before go
    good new write our used me man too any day same right look think also around another come
    work three word must because does part even place well such here take why things help put
    years different away again off went old number great tell men say small every found still
    between name should home big give air line set own under read last never us left end along
    while might next sound below saw something thought both few those always show large often
    together house world going want school important until form food keep children feet land
    side without boy once life enough four head above kind almost live page got earth need far
    hand high year mother light country father let night picture being study second soon story
    since white ever paper hard near better best during today sure try told young sun thing
    example heard change answer room sea against top turned learn point
""".split()  # noqa: SIM905
_FIRST_PLAIN_ID = 1000  # Some vocabularies keep the ids below for special tokens.
_IDS = {word: _FIRST_PLAIN_ID + place for place, word in enumerate(_WORDS)}


def chat_of(turn: Turn, seed: int = 0) -> dict[str, Any]:
    """The `messages` of a request body, and its `tools` if it has any."""
    request = turn.request
    if request.messages is not None:
        return {"messages": request.messages} | ({"tools": request.tools} if request.tools else {})
    first, *later = turn.history
    messages, before = _opening(first, seed), first.request
    for each in later:
        added = each.request.prompt_tokens - before.prompt_tokens
        answered = min(before.output_tokens, added - 1)
        messages += [
            ("assistant", _history_words(f"{seed} answer {each.number}", answered)),
            ("user", _history_words(f"{seed} request {each.number}", added - answered)),
        ]
        before = each.request
    return {"messages": [{"role": role, "content": text} for role, text in messages]}


def token_ids(made_up_text: str) -> list[int]:
    return [_IDS[word] for word in made_up_text.split()]


def _opening(turn: Turn, seed: int) -> list[tuple[str, str]]:
    """A shared start that is followed by a whole block or more is a system prompt."""
    request = turn.request
    shared, left, block_tokens = [], request.prompt_tokens, request.prefix_block_tokens
    for place, block_id in enumerate(request.prefix_ids):
        if tokens := min(left, block_tokens):
            shared.append(_block_words(f"{seed} block {place} {block_id}", tokens))
            left -= tokens
    words = _words if turn.session is None else _history_words
    own = [words(f"{seed} request {turn.number}", left)] if left else []
    if shared and left >= block_tokens:
        return [("system", " ".join(shared)), ("user", own[0])]
    return [("user", " ".join(shared + own))]


def _words(name: str, count: int) -> str:
    return " ".join([_WORDS[byte] for byte in hashlib.shake_128(name.encode()).digest(count)])


# Every turn needs its session's earlier text again.
_block_words = lru_cache(1 << 16)(_words)
_history_words = lru_cache(1 << 13)(_words)
