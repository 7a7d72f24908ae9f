"""What every API has in common. The defaults for answers and errors are OpenAI's."""

from typing import Any, NamedTuple

import orjson

from gateway.dialects.fields import BadRequest, mapping, read_count, read_model
from gateway.dialects.prompt import Prompt, utf8_bytes
from gateway.dialects.summary import Summary
from gateway.dialects.unknown import NOT_PROMPT, unknown_text


class ApiError(NamedTuple):
    status: int
    message: str
    code: str
    param: str | None = None


class Dialect:
    """A new API sets the two attributes, writes `read_input`, and overrides what else differs."""

    route = ""
    input_fields: tuple[str, ...] = ()  # Those whose text `read_input` takes.

    def __init__(self) -> None:
        self._known_fields = NOT_PROMPT.union(self.input_fields)

    def read_prompt(self, body: dict[str, Any]) -> Prompt:
        """The body itself is forwarded untouched."""
        stream = body.get("stream")
        if stream not in (None, True, False):
            raise BadRequest("`stream` must be true or false.", "stream")
        prompt = Prompt(self.route, read_model(body), bool(stream))
        self.read_input(prompt, body)
        prompt.flex = body.get("service_tier") == "flex"
        prompt.hides_output = _hides_output(body)
        _add_unknown_text(prompt, unknown_text(body, self._known_fields))
        prompt.may_truncate |= body.get("truncate_prompt_tokens") is not None
        if prompt.max_tokens:
            least = read_count(body, "min_tokens") or 0
            prompt.length_forced = body.get("ignore_eos") is True or least >= prompt.max_tokens
        if isinstance(salt := body.get("cache_salt"), str):
            prompt.cache_salt += salt
        prompt.text_bytes = sum(map(utf8_bytes, prompt.pieces))
        prompt.traits = (self.route, *filter(body.get, ("tools", "response_format", "stop")))
        if isinstance(effort := body.get("reasoning_effort"), str):
            prompt.traits += (effort[:16],)
        return prompt

    def read_input(self, prompt: Prompt, body: dict[str, Any]) -> None:
        """Fill in the prompt's text, its sequences and its limit, or raise `BadRequest`.

        Plain text goes in both `texts`, which are counted, and `pieces`, which identify a prefix.
        """
        raise NotImplementedError

    def read_answer(self, summary: Summary, payload: bytes) -> bool:
        """Take in an event or a whole answer. Return whether it carries generated text."""
        if payload == b"[DONE]":
            summary.closed = True
            return False
        try:
            document = orjson.loads(payload)
        except orjson.JSONDecodeError:
            document = None
        if not isinstance(document, dict):
            return bool(payload)
        summary.note_error(document.get("error"))
        if "error" in (document.get("type"), document.get("object")) and not document.get("error"):
            summary.note_error(document)
        return self.read_output(summary, document)

    def read_output(self, summary: Summary, document: dict[str, Any]) -> bool:
        """Note the ending and the usage, and return whether there is generated text."""
        summary.note_names(document)
        choices = document.get("choices")
        choices = list(map(mapping, choices)) if isinstance(choices, list) else []
        for choice in choices:
            summary.note_error(choice.get("error"))
            summary.note_finish(choice.get("finish_reason") or choice.get("stop_reason"))
        usage = mapping(document.get("usage"))
        summary.note_tokens(usage.get("prompt_tokens"), usage.get("completion_tokens"))
        summary.note_cached(mapping(usage.get("prompt_tokens_details")).get("cached_tokens"))
        summary.note_cached(mapping(document.get("timings")).get("cache_n"))  # llama.cpp
        parts = [part for choice in choices for part in _generated(choice) if part]
        return bool(parts) and summary.note_text(parts[0])

    def error_body(self, error: ApiError) -> dict[str, Any]:
        kind = "invalid_request_error" if error.status < 429 else "server_error"
        kind = "rate_limit_error" if error.status == 429 else kind
        return {
            "error": {
                "message": error.message,
                "type": kind,
                "param": error.param,
                "code": error.code,
            }
        }

    def error_event(self, error: ApiError) -> bytes:
        return b"data: %b\n\n" % orjson.dumps(self.error_body(error))

    def keep_alive_event(self, user_agent: str) -> bytes:
        """What a client takes for a sign of life and otherwise ignores, even as the first event."""
        return b": keep-alive\n\n"


def _hides_output(body: dict[str, Any]) -> bool:
    asked = ("tools", "functions", "reasoning", "reasoning_effort", "thinking")
    declined = ("include_reasoning", "stream_reasoning")
    return any(map(body.get, asked)) or False in map(body.get, declined)


def _add_unknown_text(prompt: Prompt, text: str) -> None:
    """At the end, where it breaks no common prefix."""
    if not prompt.doubt(text):
        return
    prompt.pieces = [*prompt.pieces, text]
    if prompt.messages:
        prompt.messages[-1]["content"] += "\n" + text
    elif prompt.texts:
        prompt.texts = [*prompt.texts[:-1], f"{prompt.texts[-1]}\n{text}"]


def _generated(choice: dict[str, Any]) -> list[Any]:
    delta = mapping(choice.get("delta"))
    return [choice.get("text"), *(value for key, value in delta.items() if key != "role")]
