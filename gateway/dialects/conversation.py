"""Reads a list of messages, which the chat, Responses and Messages APIs write much alike."""

from typing import Any

from xxhash import xxh3_64_hexdigest

from gateway.dialects.fields import BadRequest, as_json, as_text, mapping, read_choices
from gateway.dialects.media import read_medium
from gateway.dialects.prompt import Prompt
from gateway.dialects.unknown import MEDIA_WORDS, unknown_text

TEMPLATE_FIELDS = ("tools", "functions", "documents", "chat_template_kwargs")
_MAX_PART_DEPTH = 16
_TEXT_KEYS = ("text", "thinking", "refusal", "content", "output", "summary")
_CALL_KEYS = ("name", "tool_call_id", "tool_calls", "function_call")
_REASONING_KEYS = ("reasoning", "reasoning_content")
_KNOWN_IN_MESSAGE = frozenset(("role", "content", *_CALL_KEYS, *_REASONING_KEYS))
_KNOWN_IN_PART = {name: frozenset(("type", name)) for name in _TEXT_KEYS}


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
        prompt.pieces.append(as_text(_unmarked(tools), "tools"))
        if chat_tools:
            prompt.template_fields["tools"] = tools
        else:  # Tokenize routes know only the chat form of tools.
            prompt.messages.append({"role": "system", "content": prompt.doubt(prompt.pieces[0])})
    _read_template_fields(prompt, body)
    prompt.turns = 0
    for message in messages:
        _read_message(prompt, message, key)
    prompt.sequences = read_choices(body)


def _read_template_fields(prompt: Prompt, body: dict[str, Any]) -> None:
    fields = prompt.template_fields
    for name in ("add_generation_prompt", "continue_final_message", "chat_template_kwargs"):
        if name in body:
            as_text(body[name], name)
            fields[name] = body[name]
    variables = mapping(body.get("chat_template_kwargs"))
    if documents := body.get("documents"):
        as_text(documents, "documents")
        fields["documents"] = documents
        # A tokenize route that lacks the field still hands these to the template.
        fields["chat_template_kwargs"] = variables = {"documents": documents, **variables}
    if variables and (text := unknown_text(variables, frozenset())):
        prompt.pieces.append(prompt.doubt(text))


def _read_message(prompt: Prompt, message: dict[str, Any], key: str) -> None:
    role = message.get("role", "user")
    if not isinstance(role, str):
        raise BadRequest("A message's `role` must be a string.", key)
    # An item of the Responses API that is no message, such as a function call, has no role.
    text = _content_text(prompt, message.get("content") if "role" in message else message, key, 0)
    plain = {"role": role, "content": text}
    prompt.pieces.append(text)
    if "role" in message and (len(message) > 2 or "content" not in message):
        _read_other_fields(prompt, message, plain, key)
    prompt.messages.append(plain)
    if role == "user":
        prompt.last_user = text
        prompt.turns += 1
    elif role in ("system", "developer") and not prompt.system:
        prompt.system = text


def _read_other_fields(
    prompt: Prompt, message: dict[str, Any], plain: dict[str, Any], key: str
) -> None:
    for name in _CALL_KEYS:
        if message.get(name):
            plain[name] = message[name]
            prompt.pieces.append(as_text(message[name], key))
    reasoning = {name: message[name] for name in _REASONING_KEYS if message.get(name)}
    for name, value in reasoning.items():  # The template says which turns keep theirs.
        plain[name] = value if isinstance(value, str) else as_text(value, key)
    if reasoning:  # Clients that send both names repeat the text.
        prompt.pieces.append(prompt.doubt(max(map(plain.__getitem__, reasoning), key=len)))
    if other := unknown_text(message, _KNOWN_IN_MESSAGE):
        plain["content"] += "\n" + other
        prompt.pieces.append(prompt.doubt(other))


def _content_text(prompt: Prompt, content: Any, key: str, depth: int) -> str:
    """The text of a message's content. Media parts go in `prompt.media` instead."""
    if content is None or isinstance(content, str):
        return content or ""
    if depth > _MAX_PART_DEPTH:
        raise BadRequest("A message's content is nested too deeply.", key)
    if isinstance(content, list):
        parts = (_content_text(prompt, part, key, depth + 1) for part in content)
        return "\n".join(filter(None, parts))
    if not isinstance(content, dict):
        raise BadRequest("A message's content must be a string or a list of parts.", key)
    return _part_text(prompt, content, key, depth + 1)


def _part_text(prompt: Prompt, part: dict[str, Any], key: str, depth: int) -> str:
    kind = part.get("type")
    if not isinstance(kind, str):
        kind = " ".join(part)  # vLLM infers a part's type from its keys.
    if mapping(part.get("source")).get("type") == "text":
        text = _content_text(prompt, part["source"].get("data"), key, depth)
        return _joined(text, prompt.doubt(unknown_text(part, {"source"})))
    if kind != "text" and any(word in kind for word in MEDIA_WORDS):
        prompt.media.append(read_medium(part, kind))
        prompt.media_at.append(len(prompt.pieces))
        prompt.pieces.append(xxh3_64_hexdigest(as_json(_unmarked(part), key)))
        return prompt.doubt(unknown_text(part, frozenset()))
    for name in _TEXT_KEYS:
        if isinstance(inner := part.get(name), str | list):
            text = _content_text(prompt, inner, key, depth)
            if name == "thinking" or kind == "reasoning":  # Most templates drop older turns'.
                prompt.doubt(text)
            if len(part) == 1 + ("type" in part):
                return text
            return _joined(text, prompt.doubt(unknown_text(part, _KNOWN_IN_PART[name])))
    return prompt.doubt(as_text(_unmarked(part), key))


def _joined(text: str, more: str) -> str:
    return f"{text}\n{more}" if text and more else text or more


def _unmarked(value: Any) -> Any:
    """Clients move `cache_control` to the newest block on every turn. No model sees it."""
    if isinstance(value, list):
        return [_unmarked(each) if isinstance(each, dict) else each for each in value]
    if isinstance(value, dict) and "cache_control" in value:
        return {name: each for name, each in value.items() if name != "cache_control"}
    return value
