"""Reads what scheduling needs from a request body. The body itself is forwarded untouched.

Only shapes that no engine takes are refused; the engine judges everything else.
"""

import json
from dataclasses import dataclass, field
from typing import Any

import orjson

CHAT = "/v1/chat/completions"
COMPLETIONS = "/v1/completions"
RESPONSES = "/v1/responses"
MESSAGES = "/v1/messages"
GENERATE = "/generate"
GENERATE_STREAM = "/generate_stream"
SCHEDULED_ROUTES = (CHAT, COMPLETIONS, RESPONSES, MESSAGES, GENERATE, GENERATE_STREAM)

_MAX_PART_DEPTH = 16
_MAX_COUNT = 10**9  # Keeps absurd numbers out of the arithmetic.
_MEDIA_WORDS = ("image", "audio", "video", "file", "document")
_LIMIT_KEYS = {
    CHAT: ("max_completion_tokens", "max_tokens"),
    COMPLETIONS: ("max_tokens",),
    RESPONSES: ("max_output_tokens",),
    MESSAGES: ("max_tokens",),
}
_TEXT_KEYS = ("text", "thinking", "refusal", "content", "output", "summary")


class BadRequest(Exception):
    def __init__(self, message: str, param: str | None = None) -> None:
        super().__init__(message)
        self.param = param


@dataclass(slots=True)
class Prompt:
    route: str
    model: str | None
    stream: bool
    # A chat has `messages`, in OpenAI's form and without media; other routes have `texts` or ids.
    messages: list[dict[str, Any]] = field(default_factory=list)
    template_fields: dict[str, Any] = field(default_factory=dict)
    texts: list[str] = field(default_factory=list)
    token_ids: list[list[int]] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)  # All text, in the order the model sees it.
    shareable_pieces: int | None = None  # Those before the first image, where there is one.
    cache_salt: str = ""
    media: int = 0
    text_bytes: int = 0
    sequences: int = 1
    max_tokens: int | None = None
    length_forced: bool = False
    system: str = ""
    last_user: str = ""
    turns: int = 1
    traits: tuple[str, ...] = ()


def parse_body(raw: bytes) -> dict[str, Any]:
    try:
        body = _loads(raw)
    except (ValueError, RecursionError) as error:
        raise BadRequest(f"The body is not valid JSON: {error}") from None
    if not isinstance(body, dict):
        raise BadRequest("The body must be a JSON object.")
    return body


def _loads(raw: bytes) -> Any:
    try:
        return orjson.loads(raw)
    except orjson.JSONDecodeError as error:
        if "surrogate" not in error.msg and not raw.startswith(b"\xef\xbb\xbf"):
            raise
    # Engines accept a byte-order mark, and the half emoji that JavaScript leaves when it cuts text.
    repaired = json.dumps(json.loads(raw), ensure_ascii=False).encode(errors="replace")
    return orjson.loads(repaired)


def read_model(body: dict[str, Any]) -> str | None:
    model = body.get("model")
    if model is not None and not isinstance(model, str):
        raise BadRequest("`model` must be a string.", "model")
    return model or None


def read_prompt(route: str, body: dict[str, Any]) -> Prompt:
    stream = body.get("stream")
    if stream not in (None, True, False):
        raise BadRequest("`stream` must be true or false.", "stream")
    prompt = Prompt(route, read_model(body), bool(stream) or route == GENERATE_STREAM)
    if route == COMPLETIONS:
        _read_completion(prompt, body)
    elif route in (GENERATE, GENERATE_STREAM):
        _read_generate(prompt, body)
    else:
        _read_chat(prompt, body)
    if prompt.max_tokens:
        least = _count(body, "min_tokens") or 0
        prompt.length_forced = body.get("ignore_eos") is True or least >= prompt.max_tokens
    if isinstance(salt := body.get("cache_salt"), str):
        prompt.cache_salt = salt
    prompt.text_bytes = sum(
        len(piece) if piece.isascii() else len(piece.encode(errors="replace"))
        for piece in prompt.pieces
    )
    prompt.traits = (route, *(key for key in ("tools", "response_format", "stop") if body.get(key)))
    if isinstance(effort := body.get("reasoning_effort"), str):
        prompt.traits += (effort[:16],)
    return prompt


def _count(body: dict[str, Any], *keys: str) -> int | None:
    """The first of `keys` that is positive. llama.cpp takes -1 for "no limit"."""
    for key in keys:
        value = body.get(key)
        if value is None:
            continue
        try:
            number = float(value)
        except (TypeError, ValueError, OverflowError):
            number = 0.5
        if not number.is_integer():
            raise BadRequest(f"`{key}` must be a whole number.", key)
        if number > 0:
            return min(int(number), _MAX_COUNT)
    return None


def _limit(route: str, body: dict[str, Any]) -> int | None:
    """The most output that any engine would allow. On llama.cpp two more keys take precedence."""
    limit = _count(body, *_LIMIT_KEYS[route])
    for key in ("n_predict", "max_completion_tokens"):
        if limit and body.get(key) is not None:
            other = _count(body, key)
            limit = other and max(limit, other)
    return limit


def _choices(body: dict[str, Any]) -> int:
    choices = _count(body, "n")
    if choices is None and body.get("n") is not None:
        raise BadRequest("`n` must be at least 1.", "n")
    return max(choices or 1, _count(body, "best_of", "n_cmpl") or 1)


def _read_completion(prompt: Prompt, body: dict[str, Any]) -> None:
    given = body.get("prompt")
    kinds = set(map(type, given)) if isinstance(given, list) else None
    if isinstance(given, str):
        prompt.texts = [given]
    elif given and kinds == {str}:
        prompt.texts = given
    elif given and kinds == {int}:
        prompt.token_ids = [given]
    elif given and kinds == {list} and all(set(map(type, ids)) <= {int} for ids in given):
        prompt.token_ids = given
    elif not given and body.get("prompt_embeds"):
        prompt.media = 1
    else:
        raise BadRequest("`prompt` must be a string, token ids, or a list of either.", "prompt")
    prompt.pieces = prompt.texts
    prompt.last_user = prompt.texts[0] if prompt.texts else ""
    prompt.sequences = max(1, len(prompt.texts) + len(prompt.token_ids)) * _choices(body)
    prompt.max_tokens = _limit(COMPLETIONS, body)


def _read_generate(prompt: Prompt, body: dict[str, Any]) -> None:
    text, parameters = body.get("inputs"), body.get("parameters") or {}
    if not isinstance(text, str):
        raise BadRequest("`inputs` must be a string.", "inputs")
    if not isinstance(parameters, dict):
        raise BadRequest("`parameters` must be an object.", "parameters")
    prompt.stream = prompt.route == GENERATE_STREAM
    prompt.pieces = prompt.texts = [text]
    prompt.last_user = text
    prompt.sequences = _choices(parameters)
    prompt.max_tokens = _count(parameters, "max_new_tokens")


def _read_chat(prompt: Prompt, body: dict[str, Any]) -> None:
    key = "input" if prompt.route == RESPONSES else "messages"
    messages = body.get(key)
    if prompt.route == RESPONSES:
        if body.get("background"):  # It would run on, uncounted, after its answer.
            raise BadRequest("The gateway does not support `background`.", "background")
        if isinstance(messages, str) or (not messages and body.get("previous_response_id")):
            messages = [{"role": "user", "content": messages or ""}]
    if not isinstance(messages, list) or set(map(type, messages)) != {dict}:
        raise BadRequest(f"`{key}` must be a list of one or more objects.", key)
    if prompt.route != CHAT and (system := body.get("instructions") or body.get("system")):
        messages = [{"role": "system", "content": system}, *messages]
    if tools := body.get("tools") or body.get("functions"):
        prompt.pieces.append(_as_text(tools, "tools"))
        if prompt.route == CHAT and body.get("tools"):
            prompt.template_fields["tools"] = tools
        else:  # Tokenize routes know only the chat form of tools.
            prompt.messages.append({"role": "system", "content": prompt.pieces[0]})
    for name in ("add_generation_prompt", "continue_final_message", "chat_template_kwargs"):
        if name in body:
            _as_text(body[name], name)
            prompt.template_fields[name] = body[name]
    prompt.turns = 0
    for message in messages:
        _read_message(prompt, message, key)
    prompt.sequences = _choices(body)
    prompt.max_tokens = _limit(prompt.route, body)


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
            prompt.pieces.append(_as_text(message[name], key))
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
    return _as_text(content, key)


def _as_text(value: Any, param: str) -> str:
    try:
        return orjson.dumps(value).decode()
    except orjson.JSONEncodeError:
        raise BadRequest(f"`{param}` is nested too deeply.", param) from None
