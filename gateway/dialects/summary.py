"""What the gateway needs from an answer, in one form for every API."""

from dataclasses import dataclass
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
        self.output_tokens = positive(output) or self.output_tokens
