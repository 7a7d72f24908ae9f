"""What the simulated engine reads from a request. A token is a word or a token id."""

import zlib
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import orjson
from pydantic import BaseModel, Field, StrictInt, ValidationError

_VOCABULARY_MASK = (1 << 17) - 1


class Refusal(Exception):
    def __init__(
        self, message: str, param: str | None, status: int = 400, kind: str = "BadRequestError"
    ) -> None:
        self.status = status
        self.error = {"message": message, "type": kind, "param": param, "code": status}


class Tokens:
    """A prompt as bytes and the places where its tokens end, so that a long one costs little."""

    def __init__(self, prompt: str | list[int]) -> None:
        text = prompt if isinstance(prompt, str) else " ".join(map(str, prompt))
        self._bytes = text.encode() + b" "
        blank = np.frombuffer(self._bytes, np.uint8) <= ord(" ")
        self._ends = np.flatnonzero(blank[1:] > blank[:-1]) + 1

    def __len__(self) -> int:
        return max(1, len(self._ends))

    def ids(self) -> list[int]:
        return [zlib.crc32(word.strip()) & _VOCABULARY_MASK for word in self._pieces(1)] or [0]

    def block_keys(self, block_tokens: int) -> list[int]:
        """One key for each whole block, which stands for all tokens up to its end."""
        key = 0
        return [key := hash((key, block)) for block in self._pieces(block_tokens)]

    def _pieces(self, tokens: int) -> list[bytes]:
        cuts = [0, *self._ends[tokens - 1 :: tokens].tolist()]
        return [self._bytes[start:end] for start, end in pairwise(cuts)]


class StreamOptions(BaseModel):
    include_usage: bool | None = None
    continuous_usage_stats: bool | None = None


class Body(BaseModel):
    model: str | None = None
    messages: list[dict[str, Any]] | None = None
    tools: list[Any] | None = None
    prompt: str | list[StrictInt] | list[str] | list[list[StrictInt]] | None = None
    max_tokens: int | None = None
    max_completion_tokens: int | None = None
    sim_output_tokens: int | None = Field(None, ge=1)
    n: int | None = Field(None, ge=1, le=128)
    stream: bool | None = None
    stream_options: StreamOptions | None = None

    @classmethod
    def parse(cls, raw: bytes) -> "Body":
        try:
            body = cls.model_validate_json(raw)
        except ValidationError as error:
            first = error.errors()[0]
            where = ".".join(map(str, ("body", *first["loc"][:1])))
            raise Refusal(f"{where}: {first['msg']}", where, kind="Bad Request") from None
        if body.stream_options and not body.stream:
            message = "Stream options can only be defined when `stream=True`."
            raise Refusal(message, "stream_options")
        return body

    def output_limit(self, chat: bool) -> int | None:
        limit = self.max_tokens
        if chat and self.max_completion_tokens is not None:
            limit = self.max_completion_tokens
        if limit is not None and limit < 1:
            raise Refusal(f"max_tokens must be at least 1, got {limit}.", "max_tokens")
        return limit

    def prompts(self, chat: bool) -> list[Tokens]:
        if chat:
            if not self.messages:
                raise Refusal("body.messages: Field required", "body.messages", kind="Bad Request")
            texts = [_as_text(self.tools), *(t for each in self.messages for t in _texts(each))]
            return [Tokens(" ".join(filter(None, texts)))]
        given: Any = self.prompt
        if not given or isinstance(given, str) or isinstance(given[0], int):
            given = [given]
        if not all(given):
            raise Refusal(
                "Either prompt or prompt_embeds must be provided and non-empty.", "prompt"
            )
        return [Tokens(each) for each in given]


def _texts(message: dict[str, Any]) -> Iterator[str]:
    content = message.get("content")
    for part in content if isinstance(content, list) else [content]:
        yield _as_text(part.get("text") if isinstance(part, dict) else part)
    yield _as_text(message.get("tool_calls"))


def _as_text(value: Any) -> str:
    if not value or isinstance(value, str):
        return value or ""
    try:
        return orjson.dumps(value, option=orjson.OPT_INDENT_2).decode()
    except orjson.JSONEncodeError as error:
        raise Refusal(str(error), "messages") from None
