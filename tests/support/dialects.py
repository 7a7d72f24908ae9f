"""Answers as engines write them, for each route that generates text."""

import json
from typing import NamedTuple

WORD = " word"


class Stream(NamedTuple):
    opening: bytes
    token: bytes
    ending: bytes


def event(document, named=False):
    name = f"event: {document['type']}\n" if named else ""
    return f"{name}data: {json.dumps(document, ensure_ascii=False)}\n\n".encode()


def whole(route, prompt_tokens, tokens, cut=False):
    text, reason = WORD * tokens, "length" if cut else "stop"
    usage = {"input_tokens": prompt_tokens, "output_tokens": tokens}
    if route == "/v1/responses":
        content = [{"type": "output_text", "text": text, "annotations": []}]
        output = [{"type": "message", "role": "assistant", "content": content}]
        details = {"reason": "max_output_tokens"} if cut else None
        return {"output": output, "usage": usage, "incomplete_details": details}
    if route == "/v1/messages":
        content, reason = [{"type": "text", "text": text}], "max_tokens" if cut else "end_turn"
        return {"type": "message", "content": content, "stop_reason": reason, "usage": usage}
    if route.startswith("/generate"):
        return {"generated_text": text}
    choice = {"text": text}
    if route == "/v1/chat/completions":
        choice = {"message": {"role": "assistant", "content": text}}
    return {
        "choices": [{"index": 0, **choice, "finish_reason": reason}],
        "usage": {"prompt_tokens": prompt_tokens, "completion_tokens": tokens},
    }


def stream(route, prompt_tokens=0, tokens=0, cut=False, with_usage=False):
    final = whole(route, prompt_tokens, tokens, cut)
    if route == "/v1/responses":
        return Stream(
            event({"type": "response.created", "response": {"output": []}}, named=True),
            event({"type": "response.output_text.delta", "delta": WORD}, named=True),
            event({"type": "response.completed", "response": final}, named=True),
        )
    if route == "/v1/messages":
        start = {"usage": {"input_tokens": prompt_tokens, "output_tokens": 0}}
        last = {"delta": {"stop_reason": final["stop_reason"]}, "usage": final["usage"]}
        return Stream(
            event({"type": "message_start", "message": start}, named=True),
            event({"type": "content_block_delta", "delta": {"text": WORD}}, named=True),
            event({"type": "message_delta", **last}, named=True)
            + event({"type": "message_stop"}, named=True),
        )
    if route.startswith("/generate"):
        details = {"finish_reason": "length" if cut else "eos_token", "generated_tokens": tokens}
        return Stream(
            b"",
            event({"token": {"text": WORD}, "generated_text": None}),
            event({"token": {"text": ""}, **final, "details": details}),
        )
    chat = route == "/v1/chat/completions"

    def chunk(text, reason=None, **delta):
        choice = {"delta": {"content": text, **delta}} if chat else {"text": text}
        return event({"choices": [{"index": 0, **choice, "finish_reason": reason}]})

    usage = event({"choices": [], "usage": final["usage"]}) if with_usage else b""
    return Stream(
        chunk("", role="assistant") if chat else b"",
        chunk(WORD),
        chunk("", "length" if cut else "stop") + usage + b"data: [DONE]\n\n",
    )
