"""OpenAI's Chat Completions API."""

from typing import Any

from gateway.dialects.conversation import TEMPLATE_FIELDS, read_conversation
from gateway.dialects.dialect import Dialect
from gateway.dialects.fields import read_limit
from gateway.dialects.prompt import Prompt

CHAT = "/v1/chat/completions"


class Chat(Dialect):
    route = CHAT
    input_fields = ("messages", *TEMPLATE_FIELDS)

    def read_input(self, prompt: Prompt, body: dict[str, Any]) -> None:
        read_conversation(prompt, body, "messages", chat_tools=bool(body.get("tools")))
        prompt.max_tokens = read_limit(body, "max_completion_tokens", "max_tokens")
