"""Reads a list of messages, which the chat, Responses and Messages APIs write much alike."""

from typing import Any

from gateway.dialects.fields import BadRequest, as_text, read_choices
from gateway.dialects.prompt import Prompt

_MAX_PART_DEPTH = 16
_MEDIA_WORDS = ("image", "audio", "video", "file", "document")
_TEXT_KEYS = ("text", "thinking", "refusal", "content", "output", "summary")


def read_conversation(
    prompt: Prompt,
    body: dict[str, Any],
    key: str,
    *,
    system: Any = None,
    chat_tools: bool = False,
) -> None:
    """The messages are at `key`. `chat_tools` says that the tools are in the chat API's form."""
    messages = body.get(key)
    if not isinstance(messages, list) or set(map(type, messages)) != {dict}:
        raise BadRequest(f"`{key}` must be a list of one or more objects.", key)
    if system:
        messages = [{"role": "system", "content": system}, *messages]
    if tools := body.get("tools") or body.get("functions"):
        prompt.pieces.append(as_text(tools, "tools"))
        if chat_tools:
            prompt.template_fields["tools"] = tools
        else:  # Tokenize routes know only the chat form of tools.
            prompt.messages.append({"role": "system", "content": prompt.pieces[0]})
    for name in ("add_generation_prompt", "continue_final_message", "chat_template_kwargs"):
        if name in body:
            as_text(body[name], name)
            prompt.template_fields[name] = body[name]
    prompt.turns = 0
    for message in messages:
        _read_message(prompt, message, key)
    prompt.sequences = read_choices(body)


def _read_message(prompt: Prompt, message: dict[str, Any], key: str) -> None:
    role = message.get("role", "user")
    if not isinstance(role, str):
        raise BadRequest("A message's `role` must be a string.", key)
    media_before = prompt.media
    # An item of the Responses API that is no message, such as a function call, has no role.
    text = _content_text(prompt, message.get("content") if "role" in message else message, key, 0)
    if prompt.media > media_before and prompt.shareable_pieces is None:
        prompt.shareable_pieces = len(prompt.pieces)
    plain = {"role": role, "content": text}
    prompt.pieces.append(text)
    for name in ("name", "tool_call_id", "tool_calls", "function_call"):
        if message.get(name):
            plain[name] = message[name]
            prompt.pieces.append(as_text(message[name], key))
    prompt.messages.append(plain)
    if role == "user":
        prompt.last_user = text
        prompt.turns += 1
    elif role in ("system", "developer") and not prompt.system:
        prompt.system = text


def _content_text(prompt: Prompt, content: Any, key: str, depth: int) -> str:
    """The text of a message's content. Media parts are counted in `prompt.media` instead."""
    if content is None or isinstance(content, str):
        return content or ""
    if depth > _MAX_PART_DEPTH:
        raise BadRequest("A message's content is nested too deeply.", key)
    if isinstance(content, list):
        parts = (_content_text(prompt, part, key, depth + 1) for part in content)
        return "\n".join(filter(None, parts))
    if not isinstance(content, dict):
        raise BadRequest("A message's content must be a string or a list of parts.", key)
    source = content.get("source")
    if isinstance(source, dict) and source.get("type") == "text":
        return _content_text(prompt, source.get("data"), key, depth + 1)
    kind = content.get("type")
    if not isinstance(kind, str):
        kind = " ".join(content)  # vLLM infers a part's type from its keys.
    if any(word in kind for word in _MEDIA_WORDS):
        prompt.media += 1
        return ""
    for name in _TEXT_KEYS:
        if name in content:
            inner = content[name]
            if isinstance(inner, str | list):
                return _content_text(prompt, inner, key, depth + 1)
    return as_text(content, key)
