"""The APIs that generate text. Each file reads one API's requests and answers, and writes its
errors. To add an API, write a `Dialect` and name it in `_CLASSES`; it is then scheduled too.
"""

from pkgutil import resolve_name
from typing import Any

from gateway.dialects.chat import CHAT
from gateway.dialects.dialect import Dialect
from gateway.dialects.prompt import Prompt

_CLASSES = (
    "chat:Chat",
    "completions:Completions",
    "responses:Responses",
    "messages:Messages",
    "generate:Generate",
    "generate:GenerateStream",
)
_LOADED: list[Dialect] = [resolve_name(f"{__name__}.{each}")() for each in _CLASSES]
DIALECTS = {dialect.route: dialect for dialect in _LOADED}
SCHEDULED_ROUTES = tuple(DIALECTS)


def dialect_of(route: str) -> Dialect:
    """A route that generates no text has its errors written as the chat API's are."""
    return DIALECTS.get(route) or DIALECTS[CHAT]


def read_prompt(route: str, body: dict[str, Any]) -> Prompt:
    return DIALECTS[route].read_prompt(body)
