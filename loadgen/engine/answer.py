"""The bytes of an answer, in vLLM's shapes."""

import time
import uuid
from dataclasses import dataclass
from typing import Any

import orjson

from loadgen.engine import FINGERPRINT
from loadgen.engine.body import StreamOptions

_TOKEN = " word"


@dataclass(frozen=True, slots=True)
class Choice:
    prompt_tokens: int
    output_tokens: int
    finish_reason: str


class Answer:
    def __init__(
        self,
        chat: bool,
        model: str,
        choices: list[Choice],
        prompt_tokens: int,
        options: StreamOptions | None,
    ) -> None:
        self._chat, self._choices = chat, choices
        self._usage = _usage(prompt_tokens, sum(each.output_tokens for each in choices))
        self._final_usage = bool(options and options.include_usage)
        self._running_usage = bool(options and self._final_usage and options.continuous_usage_stats)
        self._head = {
            "id": f"{'chatcmpl' if chat else 'cmpl'}-{uuid.uuid4().hex[:16]}",
            "object": "chat.completion.chunk" if chat else "text_completion",
            "created": int(time.time()),
            "model": model,
        }
        self._sent = [0] * len(choices)
        # Most events differ only in their usage, so each choice's is encoded once.
        self._templates = [self._event(index, _TOKEN) for index in range(len(choices))]

    def whole(self, cached_tokens: int) -> bytes:
        choices = []
        for index, choice in enumerate(self._choices):
            text = _TOKEN * choice.output_tokens
            message = {"message": {"role": "assistant", "content": text}}
            content = message if self._chat else {"text": text}
            choices.append(_choice(index, content, choice.finish_reason))
        head = self._head | {"object": "chat.completion"} if self._chat else self._head
        tail = {"system_fingerprint": FINGERPRINT, "usage": self._total(cached_tokens)}
        return orjson.dumps(head | {"choices": choices} | tail)

    def events(self, produced: list[int]) -> bytes:
        """One event for each token that is new since the last call."""
        parts = []
        for index, choice in enumerate(self._choices):
            for count in range(self._sent[index] + 1, produced[index] + 1):
                if count == 1 and self._chat:
                    parts += [self._event(index, None), self._ending(choice, 0)]
                last = count == choice.output_tokens
                parts.append(
                    self._event(index, _TOKEN, choice.finish_reason)
                    if last
                    else self._templates[index]
                )
                parts.append(self._ending(choice, count))
        self._sent = produced.copy()
        return b"".join(parts)

    def closing(self, cached_tokens: int) -> bytes:
        done = b"data: [DONE]\n\n"
        if not self._final_usage:
            return done
        usage = self._total(cached_tokens)
        tail = {"choices": [], "usage": usage, "system_fingerprint": FINGERPRINT}
        return b"data: %b\n\n%b" % (orjson.dumps(self._head | tail), done)

    def _total(self, cached_tokens: int) -> dict[str, Any]:
        """As vLLM gives it with --enable-prompt-tokens-details."""
        return {**self._usage, "prompt_tokens_details": {"cached_tokens": cached_tokens}}

    def _event(self, index: int, text: str | None, finish_reason: str | None = None) -> bytes:
        """An event up to its closing brace. Without text, the role that opens a chat."""
        delta = {"role": "assistant", "content": ""} if text is None else {"content": text}
        content = {"delta": delta} if self._chat else {"text": text}
        event = self._head | {"choices": [_choice(index, content, finish_reason)]}
        if finish_reason and not self._final_usage:
            event["system_fingerprint"] = FINGERPRINT
        return b"data: " + orjson.dumps(event)[:-1]

    def _ending(self, choice: Choice, count: int) -> bytes:
        if not self._running_usage:
            return b"}\n\n"
        return b',"usage":%b}\n\n' % orjson.dumps(_usage(choice.prompt_tokens, count))


def _choice(index: int, content: dict[str, Any], finish_reason: str | None) -> dict[str, Any]:
    return {"index": index, **content, "logprobs": None, "finish_reason": finish_reason}


def _usage(prompt_tokens: int, output_tokens: int) -> dict[str, int]:
    return {
        "prompt_tokens": prompt_tokens,
        "total_tokens": prompt_tokens + output_tokens,
        "completion_tokens": output_tokens,
    }
