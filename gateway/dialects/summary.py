"""What the gateway needs from an answer, in one form for every API."""

from dataclasses import dataclass, field
from typing import Any

from gateway.dialects.fields import mapping, positive

_CUT = ("length", "max_tokens", "max_output_tokens")


@dataclass(slots=True)
class Summary:
    finished: bool = False  # A finish reason came.
    closed: bool = False  # The dialect's end marker came.
    cut: bool = False
    error: str | None = None
    clients_fault: bool = False  # Some engines refuse a stream only after its 200.
    prompt_tokens: int | None = None
    output_tokens: int | None = None
    cached_tokens: int | None = None  # The part of the prompt that the engine did not compute.
    response_id: str | None = None  # By which a later request may continue this one.
    events: int = 0  # Those of a stream that carried output.
    tokens_stated: bool = False  # The output's count is the engine's, not one made from events.
    last_texts: list[str] = field(default_factory=list)  # Of a stream's last few events.

    @property
    def whole(self) -> bool:
        return (self.closed or self.finished) and not self.error

    def note_error(self, error: Any) -> None:
        if error:
            self.error = str(error)[:200]
            invalid = mapping(error).get("code") == 400
            self.clients_fault = invalid or "input validation error" in self.error.lower()

    def note_finish(self, reason: Any) -> None:
        if reason:
            self.finished = True
            self.cut = self.cut or reason in _CUT
            if reason in ("abort", "error"):
                self.error = str(reason)

    def note_tokens(self, prompt: Any, output: Any) -> None:
        self.prompt_tokens = positive(prompt) or self.prompt_tokens
        if tokens := positive(output):
            self.output_tokens, self.tokens_stated = tokens, True

    def note_cached(self, tokens: Any) -> None:
        if tokens == 0 or positive(tokens):  # A miss is not the same as no word of it.
            self.cached_tokens = int(tokens)

    def note_text(self, output: Any) -> bool:
        """Of an event that carries output, which may be no plain text. Always true."""
        if isinstance(output, str) and output:
            self.last_texts.append(output)
        return True
