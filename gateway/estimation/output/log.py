"""Reads past requests and the lengths of their answers from JSON Lines.

A row's `model` is never read: in public data it names who wrote the answer, which gives the
source away, and elsewhere it need not be the name that clients will send.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gateway.dialects import read_prompt
from gateway.dialects.chat import CHAT
from gateway.dialects.completions import COMPLETIONS
from gateway.dialects.fields import BadRequest, parse_body
from gateway.dialects.prompt import Prompt
from gateway.errors import UserError
from gateway.files.reading import read_lines

_BYTES_PER_TOKEN = 4
_FAILURES = ("abort", "error", "cancelled")


@dataclass(frozen=True, slots=True)
class Answer:
    prompt: Prompt
    prompt_tokens: int
    output_tokens: int
    truncated: bool


class _Skip(Exception):
    """A line that logs rightly hold, but that teaches nothing."""


class AnswerLog:
    """Iterates over a file's answers, and notes what it leaves out."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._skipped: dict[str, tuple[int, int]] = {}  # By reason: how many, and the first line.

    @property
    def skipped(self) -> int:
        return sum(count for count, _ in self._skipped.values())

    def describe_skipped(self) -> str:
        return "; ".join(
            f"{count:,} {reason} (first at line {line:,})"
            for reason, (count, line) in self._skipped.items()
        )

    def __iter__(self) -> Iterator[Answer]:
        found = False
        for number, row in self._rows():
            try:
                yield _answer(row)
                found = True
            except _Skip as reason:
                self._skip(str(reason), number)
            except BadRequest as error:
                raise UserError(f"{self._path}, line {number}: {error}") from None
        if not found:
            skipped = f" Skipped: {self.describe_skipped()}." if self._skipped else ""
            raise UserError(
                f"{self._path}: no usable rows. Each line needs a JSON object with `output_tokens`,"
                f" and `messages`, `prompt` or `prompt_tokens`.{skipped}"
            )

    def _rows(self) -> Iterator[tuple[int, dict[str, Any]]]:
        broken_line, problem = 0, ""
        for number, line in enumerate(read_lines(self._path), 1):
            if not (line := line.strip().strip("\ufeff\0\x1a")):
                continue
            if broken_line:
                raise UserError(
                    f"{self._path}, line {broken_line}: not one whole JSON object on one line"
                    f" ({problem})"
                )
            if not line.startswith("{"):  # A request log on standard output has other lines too.
                self._skip("not a JSON object", number)
                continue
            try:
                row = parse_body(line.encode())
            except BadRequest as error:
                broken_line, problem = number, str(error.__context__).replace("line 1 ", "")
            else:
                yield number, row
        if broken_line:  # The log's writer may be in the middle of its last line.
            self._skip("broken at the end of the file", broken_line)

    def _skip(self, reason: str, line: int) -> None:
        count, first = self._skipped.get(reason, (0, line))
        self._skipped[reason] = (count + 1, first)


def _answer(row: dict[str, Any]) -> Answer:
    finish_reason = row.get("finish_reason")
    if isinstance(choices := row.get("choices"), list) and choices and isinstance(choices[0], dict):
        finish_reason = finish_reason or choices[0].get("finish_reason")
    if row.get("outcome") not in (None, "completed") or finish_reason in _FAILURES:
        raise _Skip("not completed")
    output_tokens = _tokens(row, "output_tokens", "completion_tokens")
    if not output_tokens:
        raise _Skip("without output tokens")
    prompt_tokens = _tokens(row, "prompt_tokens", "prompt_tokens")
    prompt = _prompt(row, prompt_tokens)
    if prompt_tokens is None:
        prompt_tokens = prompt.text_bytes // _BYTES_PER_TOKEN + sum(map(len, prompt.token_ids))
    # Usage adds up a request's sequences, and a forecast is for one.
    prompt_tokens //= len(prompt.texts) + len(prompt.token_ids) or 1
    output_tokens = max(round(output_tokens / prompt.sequences), 1)
    at_limit = prompt.max_tokens is not None and output_tokens >= prompt.max_tokens
    truncated = at_limit if finish_reason is None else finish_reason == "length"
    return Answer(prompt, prompt_tokens, output_tokens, truncated)


def _prompt(row: dict[str, Any], prompt_tokens: int | None) -> Prompt:
    body = row | {"model": None, "stream": None}
    if row.get("messages") is not None:
        return read_prompt(CHAT, body)
    if row.get("prompt") is not None:
        return read_prompt(COMPLETIONS, body)
    if prompt_tokens is None:
        raise BadRequest("A row needs `messages`, `prompt` or `prompt_tokens`.")
    prompt = read_prompt(COMPLETIONS, body | {"prompt": ""})
    route = row.get("route")
    prompt.traits = (route if isinstance(route, str) else CHAT, *prompt.traits[1:])
    return prompt


def _tokens(row: dict[str, Any], key: str, usage_key: str) -> int | None:
    value = row.get(key)
    if value is None and isinstance(usage := row.get("usage"), dict):
        key, value = f"usage.{usage_key}", usage.get(usage_key)
    if value is None:
        return None
    if isinstance(value, str) and value.strip().isdecimal() and len(value) < 20:
        value = int(value)
    if type(value) not in (int, float) or not 0 <= value <= 1e9 or value != int(value):
        raise BadRequest(f"`{key}` must be a whole number from 0 to 1,000,000,000.")
    return int(value)
