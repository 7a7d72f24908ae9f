"""Request bodies, with made-up prompts where a workload has only lengths.

A prompt is a string of pseudo-random bytes, one for each token. A prefix block's bytes depend on
its id and place, and the rest on the request's number, so nothing depends on the output length.
"""

import hashlib
from typing import Any

from loadgen.client.options import LoadOptions
from loadgen.request import Request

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


def request_body(request: Request, number: int, model: str, options: LoadOptions) -> dict[str, Any]:
    body: dict[str, Any] = {"model": model}
    if options.api == "chat" and request.messages is not None:
        body["messages"] = request.messages
    elif options.token_ids:
        body["prompt"] = [_FIRST_PLAIN_ID + byte for byte in _draw(request, number, options.seed)]
    else:
        text = " ".join([_WORDS[byte] for byte in _draw(request, number, options.seed)])
        chat = {"messages": [{"role": "user", "content": text}]}
        body |= chat if options.api == "chat" else {"prompt": text}
    if options.hide_lengths:
        body["sim_output_tokens"] = request.output_tokens
    else:
        body |= {"max_tokens": request.output_tokens, "ignore_eos": True}
    if options.stream:
        body |= {"stream": True, "stream_options": {"include_usage": True}}
    if options.extra_body:
        body |= options.extra_body(request)
    return body


def _draw(request: Request, number: int, seed: int) -> bytes:
    blocks = [
        _bytes(f"{seed} block {place} {block_id}", request.prefix_block_tokens)
        for place, block_id in enumerate(request.prefix_ids)
    ]
    shared = b"".join(blocks)[: request.prompt_tokens]
    return shared + _bytes(f"{seed} request {number}", request.prompt_tokens - len(shared))


def _bytes(name: str, count: int) -> bytes:
    return hashlib.shake_128(name.encode()).digest(count)
