"""Anthropic's Messages API."""

import re
from typing import Any

from gateway.dialects.conversation import TEMPLATE_FIELDS, read_conversation
from gateway.dialects.dialect import ApiError, Dialect
from gateway.dialects.fields import mapping, positive, read_limit
from gateway.dialects.prompt import Prompt
from gateway.dialects.summary import Summary

MESSAGES = "/v1/messages"
_PROMPT_PARTS = ("input_tokens", "cache_read_input_tokens", "cache_creation_input_tokens")
# Claude Code's `user_id` is JSON with a session's id, or in older versions ends with one.
_SESSION = re.compile(r'(?:"session_id":\s*"|_session_)([\w-]+)')


class Messages(Dialect):
    route = MESSAGES
    input_fields = ("messages", "system", *TEMPLATE_FIELDS)

    def read_input(self, prompt: Prompt, body: dict[str, Any]) -> None:
        system = body.get("system")
        if isinstance(system, list):
            system = [block for block in system if not _is_attribution(block)]
        read_conversation(prompt, body, "messages", system=system)
        if named := _SESSION.search(str(mapping(body.get("metadata")).get("user_id"))[:1024]):
            prompt.session = named[1]
        prompt.max_tokens = read_limit(body, "max_tokens")

    def read_output(self, summary: Summary, document: dict[str, Any]) -> bool:
        kind, message = document.get("type"), mapping(document.get("message", document))
        summary.note_names(message)
        summary.note_finish(mapping(document.get("delta", message)).get("stop_reason"))
        usage = mapping(message.get("usage"))
        prompt_tokens = sum(positive(usage.get(part)) or 0 for part in _PROMPT_PARTS)
        # A last event may repeat only some of the parts.
        summary.note_tokens(
            max(prompt_tokens, summary.prompt_tokens or 0), usage.get("output_tokens")
        )
        summary.note_cached(usage.get("cache_read_input_tokens"))
        summary.closed |= kind == "message_stop"
        delta = mapping(document.get("delta"))
        return kind == "content_block_delta" and summary.note_text(
            delta.get("text") or delta.get("thinking") or delta.get("partial_json")
        )

    def error_body(self, error: ApiError) -> dict[str, Any]:
        return {"type": "error", **super().error_body(error)}

    def error_event(self, error: ApiError) -> bytes:
        return b"event: error\n" + super().error_event(error)

    def keep_alive_event(self, user_agent: str) -> bytes:
        return b'event: ping\ndata: {"type": "ping"}\n\n'


def _is_attribution(block: Any) -> bool:
    """Claude Code's first block differs on every request, and engines leave it out."""
    text = mapping(block).get("text")
    return isinstance(text, str) and text.startswith("x-anthropic-billing-header")
