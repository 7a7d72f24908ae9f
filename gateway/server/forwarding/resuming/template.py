"""What an engine's chat template does with a message that is to be continued, by its tokens."""

import asyncio
from typing import Any, NamedTuple

from gateway.backends.counting import tokens_on_engine
from gateway.backends.engine import Engine
from gateway.backends.wire import Headers

_TEMPLATE_FIELDS = ("model", "chat_template", "chat_template_kwargs")


class Template(NamedTuple):
    closes: bool  # It ends the message, whatever the request asks.
    keeps_white_space: bool


async def examine(engine: Engine, body: dict[str, Any], credentials: Headers) -> Template:
    fields = {key: body[key] for key in _TEMPLATE_FIELDS if key in body}

    async def tokens(begun: str, continued: bool = True) -> list[Any] | None:
        messages = [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": begun}]
        flags = {"continue_final_message": continued, "add_generation_prompt": False}
        return await tokens_on_engine(engine, fields | flags | {"messages": messages}, credentials)

    word, ended, other, spaced = await asyncio.gather(
        tokens("One"), tokens("One", continued=False), tokens("Two"), tokens("One\n")
    )
    if not (word and other and len(word) > 1):
        return Template(closes=False, keeps_white_space=engine.kind.keeps_white_space)
    # A template that marks no end is the same with and without the flag too, but ends in the text.
    closes = word == ended and word[-1] == other[-1] != word[-2]
    return Template(closes, engine.kind.keeps_white_space or spaced not in (None, word))
