"""The APIs that generate text. Each file reads one API's requests and answers, and writes its
errors. To add an API, write a `Dialect` and list it here; it is then scheduled like the rest.
"""

from typing import Any

from gateway.dialects import chat, completions, generate, messages, responses
from gateway.dialects.dialect import Dialect
from gateway.dialects.prompt import Prompt

DIALECTS = {
    dialect.route: dialect
    for dialect in (
        chat.Chat(),
        completions.Completions(),
        responses.Responses(),
        messages.Messages(),
        generate.Generate(),
        generate.GenerateStream(),
    )
}
SCHEDULED_ROUTES = tuple(DIALECTS)


def dialect_of(route: str) -> Dialect:
    """A route that generates no text has its errors written as the chat API's are."""
    return DIALECTS.get(route) or DIALECTS[chat.CHAT]


def read_prompt(route: str, body: dict[str, Any]) -> Prompt:
    return DIALECTS[route].read_prompt(body)
