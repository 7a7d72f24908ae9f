"""A row's real prompt, read as the gateway would read the request."""

from math import ceil
from typing import Any, NamedTuple

from gateway.dialects import read_prompt
from gateway.dialects.chat import CHAT
from gateway.dialects.completions import COMPLETIONS
from gateway.dialects.fields import BadRequest
from gateway.dialects.messages import MESSAGES
from gateway.dialects.prompt import Prompt
from gateway.dialects.responses import RESPONSES
from gateway.traces.findings import is_blank, unpacked
from gateway.traces.flatten import reach
from gateway.traces.layout import Row

BYTES_PER_TOKEN = 4

_TEMPLATE_TOKENS = 100  # More than a chat template adds to a message.
_ANTHROPIC_PARTS = ("tool_use", "tool_result", "thinking")
_PREFACES = ("system_prompt", "instruction", "context", "question")
_REQUEST_KEYS = frozenset(
    {"system", "instructions", "tools", "functions", "documents", "chat_template_kwargs"}
    | {"max_tokens", "max_completion_tokens", "max_output_tokens", "min_tokens", "ignore_eos"}
    | {"n", "best_of", "stop", "response_format", "reasoning_effort"}
)


class RealPrompt(NamedTuple):
    parsed: Prompt
    messages: list[dict[str, Any]] | None  # For a chat request that replays it.
    tools: list[dict[str, Any]] | None = None

    @property
    def estimated_tokens(self) -> int:
        ids = sum(map(len, self.parsed.token_ids))
        return ids + ceil(self.parsed.text_bytes / BYTES_PER_TOKEN)

    def could_have(self, tokens: int) -> bool:
        """A token is at least a byte. Logs redact text, cut it, or hold the last message only."""
        most = self.parsed.text_bytes + _TEMPLATE_TOKENS * max(len(self.parsed.messages), 1)
        return tokens <= most or bool(self.parsed.media)


def real_prompt(row: Row) -> RealPrompt:
    """Of a row with `messages` or `text`. Raises ValueError if that is no prompt."""
    field = "messages" if "messages" in row.values else "text"
    value, body = row.values[field], _body(row, field)
    try:
        if field == "messages":
            return _chat(unpacked(value), body)
        if isinstance(value, str) and value.startswith("[{"):
            value = unpacked(value)
        if isinstance(value, str):
            value = "\n\n".join([*(each for each in _prefaces(row) if each not in value), value])
        has_items = isinstance(value, list) and isinstance(value[0], dict)
        if has_items or body.get("instructions"):
            parsed = read_prompt(RESPONSES, body | {"input": value})
            return RealPrompt(parsed, parsed.messages)
        parsed = read_prompt(COMPLETIONS, body | {"prompt": value})
    except BadRequest as error:
        raise ValueError(str(error)) from None
    is_one_text = len(parsed.texts) == 1
    return RealPrompt(
        parsed, [{"role": "user", "content": parsed.texts[0]}] if is_one_text else None
    )


def estimated_tokens(text: str) -> int:
    return ceil(len(text.encode()) / BYTES_PER_TOKEN)


def _prefaces(row: Row) -> list[str]:
    """Data sets keep parts of one prompt in columns of their own."""
    layout = row.layout
    places = (layout.position(name) for name in _PREFACES)
    cells = (row.cells[at] for at in places if at is not None)
    return [cell for cell in cells if isinstance(cell, str) and not is_blank(cell)]


def _chat(messages: Any, body: dict[str, Any]) -> RealPrompt:
    if not isinstance(messages, list) or not all(
        isinstance(message, dict) and isinstance(message.get("role"), str) for message in messages
    ):
        raise ValueError("messages is not a list of objects that each have a role")
    tools = body.get("tools")
    if body.get("system") or _is_anthropic(messages, tools):
        parsed = read_prompt(MESSAGES, body | {"messages": messages})
        return RealPrompt(parsed, parsed.messages)
    parsed = read_prompt(CHAT, body | {"messages": messages})
    return RealPrompt(parsed, messages, tools if isinstance(tools, list) else None)


def _is_anthropic(messages: list[dict[str, Any]], tools: Any) -> bool:
    lists = (each for each in (tools, *(m.get("content") for m in messages)) if type(each) is list)
    return any(
        isinstance(part, dict) and ("input_schema" in part or part.get("type") in _ANTHROPIC_PARTS)
        for parts in lists
        for part in parts
    )


def _body(row: Row, field: str) -> dict[str, Any]:
    """The request's other keys. A log's own, such as the answer, stand among them."""
    parent = row.layout.name_of(field).rpartition(".")[0]
    body = reach(row.record, parent) if parent else row.record
    if not isinstance(body, dict):
        return {}
    return {
        key: unpacked(value) if key == "tools" else value
        for key, value in body.items()
        if key in _REQUEST_KEYS and not is_blank(value)
    }
