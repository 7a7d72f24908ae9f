"""OpenAI's Completions API."""

from typing import Any

from gateway.dialects.dialect import Dialect
from gateway.dialects.fields import BadRequest, read_choices, read_limit
from gateway.dialects.media import Medium
from gateway.dialects.prompt import Prompt

COMPLETIONS = "/v1/completions"


class Completions(Dialect):
    route = COMPLETIONS
    input_fields = ("prompt",)

    def read_input(self, prompt: Prompt, body: dict[str, Any]) -> None:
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
            prompt.media = [Medium("embedding")]
        else:
            raise BadRequest("`prompt` must be a string, token ids, or a list of either.", "prompt")
        prompt.pieces = prompt.texts
        prompt.last_user = prompt.texts[0] if prompt.texts else ""
        prompt.sequences = max(1, len(prompt.texts) + len(prompt.token_ids)) * read_choices(body)
        prompt.max_tokens = read_limit(body, "max_tokens")
