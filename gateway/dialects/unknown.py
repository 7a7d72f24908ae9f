"""Finds text in fields that the gateway does not know, since a chat template may use any of them.

Counting too much costs a little room. Counting too little overfills an engine.
"""

from collections.abc import Set
from typing import Any

MEDIA_WORDS = ("image", "audio", "video", "file", "document")
_LONGEST_NAME = 128  # A longer word is not an id, an option or a model's name.
_ENCODED = (*MEDIA_WORDS, "embed", "data", "url", "signature", "encrypted")
# Fields of a body whose text is no part of the prompt.
_NOT_PROMPT = (
    "model stream max_tokens max_completion_tokens temperature top_p "
    "tool_choice function_call chat_template cache_salt stop stop_sequences bad_words "
    "logit_bias dry_sequence_breakers prediction response_format text output_config "
    "output_format structured_outputs grammar json_schema regex ebnf guided_json guided_regex "
    "guided_choice guided_grammar structural_tag user metadata client_metadata "
    "safety_identifier prompt_cache_key previous_response_id "
)
NOT_PROMPT = frozenset(_NOT_PROMPT.split())


def unknown_text(fields: dict[str, Any], known: Set[str]) -> str:
    """Every string outside the `known` keys, at any depth, that is more than a name."""
    if fields.keys() <= known:
        return ""
    found = []
    pending = [(key, value) for key, value in reversed(fields.items()) if key not in known]
    while pending:
        key, value = pending.pop()
        if isinstance(value, str):
            if _is_text(key, value):
                found.append(value)
        elif isinstance(value, dict):
            pending += reversed(value.items())
        elif isinstance(value, list):
            pending += ((key, each) for each in reversed(value))
    return "\n".join(found)


def _is_text(key: str, value: str) -> bool:
    if " " in value or not value.isascii():
        return True
    return len(value) > _LONGEST_NAME and not any(word in key for word in _ENCODED)
