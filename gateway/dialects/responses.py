"""OpenAI's Responses API."""

from typing import Any

from gateway.dialects.conversation import TEMPLATE_FIELDS, read_conversation
from gateway.dialects.dialect import Dialect
from gateway.dialects.fields import BadRequest, mapping, read_limit
from gateway.dialects.prompt import Prompt
from gateway.dialects.summary import Summary

RESPONSES = "/v1/responses"


class Responses(Dialect):
    route = RESPONSES
    input_fields = ("input", "instructions", *TEMPLATE_FIELDS)

    def read_input(self, prompt: Prompt, body: dict[str, Any]) -> None:
        if body.get("background"):  # It would run on, uncounted, after its answer.
            raise BadRequest("The gateway does not support `background`.", "background")
        given = body.get("input")
        if isinstance(given, str) or (not given and body.get("previous_response_id")):
            body = body | {"input": [{"role": "user", "content": given or ""}]}
        read_conversation(prompt, body, "input", system=body.get("instructions"))
        prompt.max_tokens = read_limit(body, "max_output_tokens")
        prompt.may_truncate = body.get("truncation") == "auto"
        if isinstance(previous := body.get("previous_response_id"), str) and previous:
            # Its text comes after the stored context, so it starts like no other prompt.
            prompt.previous_response_id = prompt.cache_salt = previous
        conversation = body.get("conversation")
        if isinstance(name := mapping(conversation).get("id", conversation), str):
            prompt.session = name

    def read_output(self, summary: Summary, document: dict[str, Any]) -> bool:
        kind, response = str(document.get("type")), mapping(document.get("response", document))
        summary.note_names(response)
        summary.note_error(response.get("error"))
        summary.note_finish(mapping(response.get("incomplete_details")).get("reason"))
        usage = mapping(response.get("usage"))
        summary.note_tokens(  # SGLang uses the chat API's names.
            usage.get("input_tokens", usage.get("prompt_tokens")),
            usage.get("output_tokens", usage.get("completion_tokens")),
        )
        details = usage.get("input_tokens_details") or usage.get("prompt_tokens_details")
        summary.note_cached(mapping(details).get("cached_tokens"))
        if isinstance(response_id := response.get("id"), str):
            summary.response_id = response_id
        if kind == "response.failed":
            summary.error = summary.error or "error"
        summary.closed |= kind in ("response.completed", "response.incomplete")
        return kind.endswith(".delta") and summary.note_text(document.get("delta"))

    def keep_alive_event(self, user_agent: str) -> bytes:
        """Codex's idle timer ignores comments; the SDK's `stream` raises at an early event."""
        if "codex" in user_agent.lower():
            return b'event: keepalive\ndata: {"type": "keepalive"}\n\n'
        return super().keep_alive_event(user_agent)
