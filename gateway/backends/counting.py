"""Asks an engine how many tokens a prompt has."""

import asyncio
from typing import Any

import orjson

from gateway.backends.engine import Engine
from gateway.backends.fetch import fetch
from gateway.backends.kinds import Call
from gateway.backends.wire import Headers
from gateway.dialects.chat import CHAT
from gateway.dialects.prompt import Prompt
from gateway.estimation.ratio import TOKENS_PER_MESSAGE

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


async def tokens_on_engine(
    engine: Engine, chat: dict[str, Any], credentials: Headers
) -> list[Any] | None:
    """The tokens themselves, where the engine gives them."""
    path, document = engine.kind.count_chat(chat)
    headers, timeout_s = engine.authorize(credentials), engine.timeouts.probe_s
    try:
        async with asyncio.timeout(timeout_s), engine.counting:
            reply = await fetch(engine.pool, path, headers, timeout_s, document)
    except (OSError, orjson.JSONEncodeError):
        return None
    return tokens if isinstance(tokens := reply.fields().get("tokens"), list) else None


async def _count(engine: Engine, prompt: Prompt, headers: Headers) -> int | None:
    kind = engine.kind
    if not prompt.messages:
        few = len(prompt.texts) <= _MAX_SEPARATE_TEXTS
        texts = prompt.texts if few else [" ".join(prompt.texts)]
        calls = [kind.count_text(each) for each in texts if each]
        return await _ask(engine, prompt, headers, calls)
    messages = prompt.messages if prompt.route == CHAT else _alternating(prompt.messages)
    chat = kind.count_chat({"messages": messages, **prompt.template_fields})
    if tokens := await _ask(engine, prompt, headers, [chat], optional=True):
        return tokens
    if kind.template_path:
        reply = await fetch(
            engine.pool, kind.template_path, headers, engine.timeouts.probe_s, chat[1]
        )
        if isinstance(text := reply.fields().get("prompt"), str):
            return await _ask(engine, prompt, headers, [kind.count_text(text)])
    # The template refused it, or there is no such route. The bare text is nearer than a guess.
    tokens = await _ask(engine, prompt, headers, [kind.count_text("\n".join(prompt.pieces))])
    return tokens and tokens + TOKENS_PER_MESSAGE * len(prompt.messages)


def _alternating(messages: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Another API's messages as every template takes them: one system message, then turns."""
    turns: list[tuple[dict[str, Any], list[Any]]] = []
    for message in messages:
        role = "system" if message["role"] == "developer" else message["role"]
        if role == "system" and turns and turns[-1][0]["role"] != "system":
            role = "user"
        if turns and turns[-1][0]["role"] == role and message.keys() == {"role", "content"}:
            turns[-1][1].append(message["content"])
        else:
            turns.append((message | {"role": role}, []))
    return [
        first | {"content": "\n".join(map(str, [first["content"], *more]))} if more else first
        for first, more in turns
    ]


async def _ask(
    engine: Engine, prompt: Prompt, headers: Headers, calls: list[Call], optional: bool = False
) -> int | None:
    model = {"model": prompt.model} if prompt.model else {}
    total = 0
    for path, document in calls:
        reply = await fetch(engine.pool, path, headers, engine.timeouts.probe_s, model | document)
        if reply.status not in (200, *_CLIENT_MISTAKES) and not (optional and reply.status == 404):
            raise ConnectionError(f"{path} answers {reply.status}")
        if not (count := engine.kind.read_count(reply.json())):
            return None
        total += count
    return total
