"""Asks an engine how many tokens a prompt has."""

import asyncio

import orjson

from gateway.backends.engine import Engine
from gateway.backends.fetch import fetch
from gateway.backends.wire import Headers
from gateway.dialects.prompt import Prompt

_MAX_SEPARATE_TEXTS = 8
_REST_S = 5.0  # After a failure, so that a broken route does not delay every request.
_CLIENT_MISTAKES = (400, 401, 403, 413, 422)


async def count_on_engine(engine: Engine, prompt: Prompt, credentials: Headers) -> int | None:
    loop = asyncio.get_running_loop()
    if loop.time() < engine.count_again_at_s:
        return None
    try:
        async with asyncio.timeout(engine.timeouts.probe_s), engine.counting:
            return await _count(engine, prompt, engine.authorize(credentials))
    except OSError:
        engine.count_again_at_s = loop.time() + _REST_S
    except orjson.JSONEncodeError:  # Nested too deeply to write out again.
        pass
    return None


async def _count(engine: Engine, prompt: Prompt, headers: Headers) -> int | None:
    kind = engine.kind
    if prompt.messages:
        calls = [kind.count_chat({"messages": prompt.messages, **prompt.template_fields})]
    else:
        few = len(prompt.texts) <= _MAX_SEPARATE_TEXTS
        texts = prompt.texts if few else [" ".join(prompt.texts)]
        calls = [kind.count_text(text) for text in texts if text]
    model = {"model": prompt.model} if prompt.model else {}
    total = 0
    for path, document in calls:
        reply = await fetch(engine.pool, path, headers, engine.timeouts.probe_s, model | document)
        if reply.status not in (200, *_CLIENT_MISTAKES):
            raise ConnectionError(f"{path} answers {reply.status}")
        if not (count := kind.read_count(reply.json())):
            return None
        total += count
    return total
