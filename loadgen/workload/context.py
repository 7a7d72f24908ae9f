"""Fit a request's lengths to an engine's context."""

from dataclasses import replace
from math import ceil

from loadgen.request import Request


def fit_to_context(request: Request, max_context_tokens: int) -> Request:
    """Cut the longer of prompt and output first, and neither below half of the context.

    A real prompt that has to be cut gives way to a made-up one of the new length.
    """
    if request.prompt_tokens + request.output_tokens <= max_context_tokens:
        return request
    output_room = max(max_context_tokens - request.prompt_tokens, max_context_tokens // 2)
    output_tokens = min(request.output_tokens, output_room)
    prompt_tokens = min(request.prompt_tokens, max_context_tokens - output_tokens)
    blocks = ceil(prompt_tokens / request.prefix_block_tokens) if request.prefix_ids else 0
    return replace(
        request,
        prompt_tokens=prompt_tokens,
        output_tokens=output_tokens,
        prefix_ids=request.prefix_ids[:blocks],
        messages=request.messages if prompt_tokens == request.prompt_tokens else None,
    )
