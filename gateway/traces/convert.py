"""Check a row's values and turn them into a request's."""

import sys
from math import ceil
from typing import Any, NamedTuple

from gateway.traces.formats import Format, Layout
from gateway.traces.numbers import Numbers
from gateway.traces.rows import Findings, Row, quoted, unpacked
from gateway.traces.times import Times

ASSUMED_PROMPT_TOKENS = 32

_BYTES_PER_TOKEN = 4
_BLANKS = frozenset({"", "-", "na", "n/a", "#n/a", "nan", "nat", "null", "none"})


class Entry(NamedTuple):
    """Sorts by time and then by line, which is unique."""

    time_ns: int
    line: int
    prompt_tokens: int
    output_tokens: int
    prefix_ids: tuple[int, ...]
    messages: list[dict[str, Any]] | None
    model: str | None


class Converter:
    def __init__(
        self, layout: Layout, format: Format, numbers: Numbers, times: Times, findings: Findings
    ) -> None:
        self._numbers = numbers
        self._times = times
        self._findings = findings
        self._block_tokens = format.prefix_block_tokens
        self._is_timed = "time" in layout.positions
        self._has_prompts = layout.is_gateway_log or bool(
            layout.positions.keys() & {"prompt", "messages"}
        )
        if not self._is_timed:
            findings.assume("no column of times: all arrive at 0 (see --rate, --column time=NAME)")
        if not self._has_prompts:
            findings.assume(f"no prompt lengths: assumed {ASSUMED_PROMPT_TOKENS} tokens each")

    def entry(self, row: Row) -> Entry | None:
        """None for a row that is skipped. Raises ValueError for one that is wrong."""
        if not self._is_timed and row.time is not None:
            raise ValueError("this row has a time, but the first row has none")
        messages = _messages(row.messages)
        lacks_prompt = _is_blank(row.prompt)
        if self._is_timed and _is_blank(row.time):
            return self._skip("with no time", row)
        if _is_blank(row.output):
            return self._skip("with no output length", row)
        if lacks_prompt and self._has_prompts and not messages:
            return self._skip("with no prompt length", row)

        output_tokens = self._numbers.tokens(row.output, "the output length")
        prompt = _estimated_tokens(messages) if lacks_prompt else row.prompt
        prompt_tokens = self._numbers.tokens(prompt, "the prompt length")
        time_ns = self._times.nanoseconds(row.time) if self._is_timed else 0

        # Nothing is counted before here, because an undecided row comes through twice.
        if not output_tokens:
            return self._skip("with 0 output tokens, the mark of a failed request", row)
        if lacks_prompt and messages:
            how = f"from the text, at {_BYTES_PER_TOKEN} bytes a token"
            self._findings.count("estimated the prompt length of", how, row.line)
        if not prompt_tokens:
            prompt_tokens = 1
            self._findings.count("clipped", "from 0 prompt tokens to 1", row.line)
        prefix_ids = () if _is_blank(row.prefix_ids) else self._prefix_ids(row, prompt_tokens)
        model = sys.intern(row.model.strip()) if isinstance(row.model, str) else None
        return Entry(
            time_ns, row.line, prompt_tokens, output_tokens, prefix_ids, messages, model or None
        )

    def _skip(self, reason: str, row: Row) -> Entry | None:
        self._findings.skip(reason, row.line)
        return None

    def _prefix_ids(self, row: Row, prompt_tokens: int) -> tuple[int, ...]:
        ids = unpacked(row.prefix_ids)
        if not isinstance(ids, list):
            raise ValueError(f"hash_ids {quoted(ids)} is not a list")
        if set(map(type, ids)) - {int}:
            ids = list(map(_block_id, ids))
        blocks = ceil(prompt_tokens / self._block_tokens)
        if len(ids) > blocks:
            reason = f"with more hash_ids than blocks of {self._block_tokens} tokens"
            self._findings.count("clipped", reason, row.line)
        return tuple(ids[:blocks])


def _is_blank(value: object) -> bool:
    return value is None or (isinstance(value, str) and value.strip().lower() in _BLANKS)


def _block_id(value: object) -> int:
    number = unpacked(value)
    if type(number) not in (int, float) or number % 1:
        raise ValueError(f"{quoted(value)} in hash_ids is not a whole number")
    return int(number)


def _messages(value: Any) -> list[dict[str, Any]] | None:
    if _is_blank(value):
        return None
    messages = unpacked(value)
    if not isinstance(messages, list) or not all(
        isinstance(message, dict) and isinstance(message.get("role"), str) for message in messages
    ):
        raise ValueError("messages is not a list of objects that each have a role")
    return messages or None


def _estimated_tokens(messages: list[dict[str, Any]] | None) -> int:
    if not messages:
        return ASSUMED_PROMPT_TOKENS
    text_bytes = 0
    for message in messages:
        content = message.get("content")
        for part in content if isinstance(content, list) else [content]:
            text = part.get("text") if isinstance(part, dict) else part
            text_bytes += len(text.encode()) if isinstance(text, str) else 0
    return ceil(text_bytes / _BYTES_PER_TOKEN)
