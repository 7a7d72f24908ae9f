"""Asks an engine how many tokens a prompt has."""

import asyncio

from gateway.backends.engine import Engine
from gateway.backends.fetch import fetch
from gateway.backends.wire import Headers
from gateway.estimation.prompt import Prompt

_MAX_SEPARATE_TEXTS = 8
_TIMEOUT_S = 2.0
_REST_S = 5.0  # After a failure, so that a broken route does not delay every request.
_CLIENT_MISTAKES = (400, 401, 403, 413, 422)


async def count_on_engine(engine: Engine, prompt: Prompt, credentials: Headers) -> int | None:
    loop, kind = asyncio.get_running_loop(), engine.kind
    if loop.time() < engine.count_again_at_s:
        return None
    if prompt.messages:
        calls = [kind.count_chat({"messages": prompt.messages, **prompt.template_fields})]
    else:
        few = len(prompt.texts) <= _MAX_SEPARATE_TEXTS
        calls = [
            kind.count_text(text) for text in (prompt.texts if few else [" ".join(prompt.texts)])
        ]
    model = {"model": prompt.model} if prompt.model else {}
    total = 0
    for path, document in calls:
        try:
            headers = engine.authorize(credentials)
            reply = await fetch(engine.pool, path, headers, _TIMEOUT_S, model | document)
        except OSError:
            reply = None
        except TypeError:  # Nested too deeply to write out again.
            return None
        if not (count := reply and kind.read_count(reply.json())):
            if not reply or reply.status not in (200, *_CLIENT_MISTAKES):
                engine.count_again_at_s = loop.time() + _REST_S
            return None
        total += count
    return total
