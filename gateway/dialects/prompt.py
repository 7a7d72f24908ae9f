"""What scheduling needs from a request's body, in one form for every API."""

from dataclasses import dataclass, field
from typing import Any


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
    shareable_pieces: int | None = None  # Those before the first image, where there is one.
    cache_salt: str = ""
    previous_response_id: str | None = None  # It continues a context that an engine has stored,
    stored_tokens: int = 0  # which is this long, as far as is known.
    session: str | None = None  # The body's name for its conversation.
    media: int = 0
    text_bytes: int = 0
    sequences: int = 1
    max_tokens: int | None = None
    length_forced: bool = False
    system: str = ""
    last_user: str = ""
    turns: int = 1
    traits: tuple[str, ...] = ()
