"""The spans of a tracing system: their text, and which only repeat the usage of others."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

from gateway.traces.findings import unpacked

_IDS = {  # Without punctuation. The first that a span has wins.
    "trace": "traceid contexttraceid",
    "span": "spanid contextspanid id",
    "parent_span": "parentspanid parentid parentobservationid parentrunid "
    "parentspancontextspanid referencesspanid",
}
# OpenTelemetry's conventions, old and new, then OpenInference's and those of Vercel's AI SDK.
_TEXTS = {
    "messages": (
        r"gen_ai\.(system_instructions|input\.(messages|text))",
        r"gen_ai\.prompt(\.\d+\.content)?",
        r"llm\.input_messages(\.\d+\.message\.content(s\..*\.text)?)?",
        r"ai\.prompt(\.messages)?",
        r"attributes\.input\.value",
    ),
    "answer": (
        r"gen_ai\.output\.messages",
        r"gen_ai\.(output|response)\.text",
        r"gen_ai\.completion(\.\d+\.(content|tool_calls\..*\.arguments))?",
        r"llm\.output_messages(\.\d+\.message\.(content|contents\..*\.text|.*\.arguments))?",
        r"ai\.response\.(text|toolCalls)",
        r"attributes\.output\.value",
    ),
}
_HAS_TEXT = re.compile(r"ai\.|llm\.|put\.value")
_TEXT_KEYS = (
    *("message", "message.content", "parts", "content", "text", "response", "result"),
    *("tool_calls", "function", "arguments", "args"),
)
_MAX_DEPTH = 8
_MAX_ANCESTORS = 100  # Ends the walk where parents form a circle.


def id_positions(plain_names: Sequence[str]) -> dict[str, int]:
    """Empty unless these are a span's names: in other logs, a parent is the turn before."""
    found = {
        field: plain_names.index(name)
        for field, names in _IDS.items()
        for name in reversed(names.split())
        if name in plain_names
    }
    return found if "trace" in found or "spanid" in plain_names else {}


def text_positions(names: Sequence[str]) -> dict[str, list[int]]:
    """A span may follow several conventions at once, so only the first is taken."""
    likely = [(at, name) for at, name in enumerate(names) if _HAS_TEXT.search(name)]
    found: dict[str, list[int]] = {}
    for field, patterns in _TEXTS.items() if likely else ():
        for pattern in patterns:
            if places := [at for at, name in likely if re.search(rf"(^|\.){pattern}$", name)]:
                found.setdefault(field, places)
    return found


def messages_in(cells: dict[str, Any], names: Sequence[str]) -> list[dict[str, str]]:
    """A chat with the text of the cells that have these names."""
    messages = []
    for name in sorted(names, key=lambda name: "system" not in name):
        value = unpacked(cells[name])
        if isinstance(value, dict):
            value = value.get("messages") or value.get("prompt") or value
        stated = cells.get(name.rpartition(".content")[0] + ".role")
        for each in value if isinstance(value, list) else [value]:
            role = (isinstance(each, dict) and each.get("role")) or stated
            if text := _text(each) or ("" if isinstance(value, list) else _text(cells[name])):
                role = "system" if "system" in name or role == "system" else role
                role = role if role in ("system", "assistant") else "user"
                messages.append({"role": role, "content": text})
    return messages


def _text(value: Any, depth: int = 0) -> str:
    if isinstance(value, dict):
        parts = (value.get(key) for key in _TEXT_KEYS)
        return "".join(
            _text(each, depth + 1) or _plain(each) for each in parts if depth < _MAX_DEPTH
        )
    if isinstance(value, list) and depth < _MAX_DEPTH:
        return "".join(_text(each, depth + 1) for each in value)
    return value if isinstance(value, str) else ""


def _plain(value: Any) -> str:
    """A tool's arguments and results are objects with keys of their own."""
    return str(value) if value and isinstance(value, dict) else ""


class SpanTree:
    """Sees every span of a file, in any order, and then knows which repeat their descendants."""

    def __init__(self) -> None:
        self._parents: dict[Hashable, Hashable] = {}
        self._output_tokens: dict[Hashable, int] = {}  # Of those with an answer; 0 if uncounted.
        self._below: Counter[Hashable] = Counter()

    def see(self, values: dict[str, Any], output_tokens: int | None) -> None:
        span = _key(values, "span")
        if "parent_span" in values:
            self._parents[span] = _key(values, "parent_span")
        if output_tokens is not None:
            self._output_tokens[span] = output_tokens

    def settle(self) -> None:
        """Each answer counts towards the nearest span above it that has one too."""
        for span, tokens in self._output_tokens.items():
            above = self._parents.get(span)
            for _ in range(_MAX_ANCESTORS):
                if above is None or above in self._output_tokens:
                    break
                above = self._parents.get(above)
            if above != span and above in self._output_tokens:
                self._below[above] += tokens
        self._parents.clear()

    def repeats(self, values: dict[str, Any], *, is_a_call: bool) -> bool:
        """A call to a model may start others, as through a tool. Then the counts differ."""
        if "span" not in values or (span := _key(values, "span")) not in self._below:
            return False
        return not is_a_call or self._output_tokens[span] in (0, self._below[span])


def _key(values: dict[str, Any], field: str) -> int:
    return hash((str(values.get("trace")), str(values[field])))
