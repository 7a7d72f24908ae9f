"""Anthropic's Messages API."""

from typing import Any

from gateway.dialects.conversation import read_conversation
from gateway.dialects.dialect import ApiError, Dialect
from gateway.dialects.fields import mapping, positive, read_limit
from gateway.dialects.prompt import Prompt
from gateway.dialects.summary import Summary

MESSAGES = "/v1/messages"


class Messages(Dialect):
    route = MESSAGES

    def read_input(self, prompt: Prompt, body: dict[str, Any]) -> None:
        read_conversation(prompt, body, "messages", system=body.get("system"))
        prompt.max_tokens = read_limit(body, "max_tokens")

    def read_output(self, summary: Summary, document: dict[str, Any]) -> bool:
        kind, message = document.get("type"), mapping(document.get("message", document))
        summary.note_finish(mapping(document.get("delta", message)).get("stop_reason"))
        usage = mapping(message.get("usage"))
        if prompt := positive(usage.get("input_tokens")):
            prompt += positive(usage.get("cache_read_input_tokens")) or 0
        summary.note_tokens(prompt, usage.get("output_tokens"))
        summary.closed |= kind == "message_stop"
        return kind == "content_block_delta"

    def error_body(self, error: ApiError) -> dict[str, Any]:
        return {"type": "error", **super().error_body(error)}

    def error_event(self, error: ApiError) -> bytes:
        return b"event: error\n" + super().error_event(error)
