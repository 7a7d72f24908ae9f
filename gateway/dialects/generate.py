"""TGI's own API, in which the route says whether the answer is a stream."""

from typing import Any

from gateway.dialects.dialect import ApiError, Dialect
from gateway.dialects.fields import BadRequest, mapping, read_choices, read_count
from gateway.dialects.prompt import Prompt
from gateway.dialects.summary import Summary

GENERATE = "/generate"
GENERATE_STREAM = "/generate_stream"


class Generate(Dialect):
    route = GENERATE
    input_fields = ("inputs", "parameters")

    def read_input(self, prompt: Prompt, body: dict[str, Any]) -> None:
        text, parameters = body.get("inputs"), body.get("parameters") or {}
        if not isinstance(text, str):
            raise BadRequest("`inputs` must be a string.", "inputs")
        if not isinstance(parameters, dict):
            raise BadRequest("`parameters` must be an object.", "parameters")
        prompt.stream = self.route == GENERATE_STREAM
        prompt.pieces = prompt.texts = [text]
        prompt.last_user = text
        prompt.may_truncate = parameters.get("truncate") is not None
        prompt.sequences = read_choices(parameters)
        prompt.max_tokens = read_count(parameters, "max_new_tokens")

    def read_output(self, summary: Summary, document: dict[str, Any]) -> bool:
        details = mapping(document.get("details"))
        summary.note_finish(details.get("finish_reason"))
        summary.note_tokens(None, details.get("generated_tokens"))
        summary.closed |= document.get("generated_text") is not None
        return "token" in document and summary.note_text(mapping(document["token"]).get("text"))

    def error_body(self, error: ApiError) -> dict[str, Any]:
        return {"error": error.message, "error_type": error.code}


class GenerateStream(Generate):
    route = GENERATE_STREAM
