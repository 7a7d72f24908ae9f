"""What scheduling needs from a request's body, in one form for every API."""

from dataclasses import dataclass, field
from typing import Any

from gateway.dialects.media import Medium


@dataclass(slots=True)
class Prompt:
    route: str
    model: str | None
    stream: bool
    # A chat has `messages`, in OpenAI's form and without media; other routes have `texts` or ids.
    messages: list[dict[str, Any]] = field(default_factory=list)
    template_fields: dict[str, Any] = field(default_factory=dict)
    texts: list[str] = field(default_factory=list)
    token_ids: list[list[int]] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)  # All text, in the order the model sees it.
    flex: bool = False  # The client lets it run as background work.
    cache_salt: str = ""
    previous_response_id: str | None = None  # It continues a context that an engine has stored,
    stored_tokens: int = 0  # which is this long, as far as is known.
    session: str | None = None  # The body's name for its conversation.
    media: list[Medium] = field(default_factory=list)
    media_at: list[int] = field(default_factory=list)  # The pieces that are digests of media.
    text_bytes: int = 0
    doubtful_bytes: int = 0  # The part of the text that an engine may leave out.
    may_truncate: bool = False  # The engine is asked to cut a prompt that is too long.
    sequences: int = 1
    max_tokens: int | None = None
    length_forced: bool = False
    hides_output: bool = False  # A healthy stream may be silent, while it thinks or calls a tool.
    system: str = ""
    last_user: str = ""
    turns: int = 1
    traits: tuple[str, ...] = ()

    def doubt(self, text: str) -> str:
        """Mark `text` as doubtful, and return it."""
        self.doubtful_bytes += utf8_bytes(text)
        return text


def utf8_bytes(text: str) -> int:
    return len(text) if text.isascii() else len(text.encode(errors="replace"))
