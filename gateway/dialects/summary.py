"""What the gateway needs from an answer, in one form for every API."""

import re
from dataclasses import dataclass, field
from typing import Any

from gateway.dialects.fields import mapping, positive

_LONGEST_NAME = 256
_CUT = ("length", "max_tokens", "max_output_tokens")
_BUSY = re.compile("overloaded|rate.?limit|unavailable|queue is full|too many requests", re.I)
_INVALID = re.compile("invalid_request_error|BadRequestError|input validation error", re.I)


@dataclass(slots=True)
class Summary:
    finished: bool = False  # A finish reason came.
    closed: bool = False  # The dialect's end marker came.
    finish_reason: str | None = None
    cut: bool = False
    error: str | None = None
    clients_fault: bool = False  # Some engines refuse a stream only after its 200.
    busy: bool = False  # Such a refusal may also be for lack of room.
    prompt_tokens: int | None = None
    output_tokens: int | None = None
    cached_tokens: int | None = None  # The part of the prompt that the engine did not compute.
    response_id: str | None = None  # By which a later request may continue this one.
    id: str | None = None  # The answer's own, in any API.
    model: str | None = None
    events: int = 0  # Those of a stream that carried output.
    tokens_stated: bool = False  # The output's count is the engine's, not one made from events.
    last_texts: list[str] = field(default_factory=list)  # Of a stream's last few events.

    @property
    def whole(self) -> bool:
        return (self.closed or self.finished) and not self.error

    def note_error(self, error: Any) -> None:
        if error:
            self.error = str(error)[:200]
            fields = mapping(error)
            stated = (positive(fields.get(name)) for name in ("code", "status", "status_code"))
            status = next(filter(None, stated), 0)
            invalid = status // 100 == 4 if status else _INVALID.search(str(error))
            # A message about bad input may quote that input, so its words prove nothing.
            self.busy = status in (429, 503, 529) or (
                not invalid and bool(_BUSY.search(self.error))
            )
            self.clients_fault = bool(invalid) and not self.busy

    def note_names(self, answer: dict[str, Any]) -> None:
        if isinstance(name := answer.get("id"), str):
            self.id = name[:_LONGEST_NAME]
        if isinstance(name := answer.get("model"), str):
            self.model = name[:_LONGEST_NAME]

    def note_finish(self, reason: Any) -> None:
        if reason:
            self.finished, self.finish_reason = True, str(reason)[:32]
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
