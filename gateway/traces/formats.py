"""Which column holds which field, and which published format that makes a file."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import ceil

from gateway.traces.rows import Row, quoted, unpacked

_TIME_NAMES = "arrived_at timestamp arrival arrival_time created_at datetime time"
_TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "μs", "microseconds"), "us"),
    **dict.fromkeys(("ns", "nanoseconds"), "ns"),
}
_NAMES = {  # Where a file has several, the first wins.
    "time": " ".join(name + unit for name in _TIME_NAMES.split() for unit in ("", *_TIME_UNITS)),
    "prompt": "num_prefill_tokens context_tokens request_tokens input_length prompt_tokens "
    "input_tokens prompt_length prompt_len input_len",
    "output": "num_decode_tokens generated_tokens response_tokens output_length output_tokens "
    "completion_tokens output_len",
    "model": "model",
    "prefix_ids": "hash_ids",
    "messages": "messages",
}
FIELDS = Row._fields[1:]


@dataclass(frozen=True)
class Format:
    name: str
    time_unit: str | None = None  # Of numeric times.
    prefix_block_tokens: int = 512


AZURE = Format("azure")
BAILIAN = Format("bailian", "s", 16)
BURSTGPT = Format("burstgpt", "s")
GATEWAY_LOG = Format("gateway-log", "s")
MESSAGES = Format("messages")
MOONCAKE = Format("mooncake", "ms")
MOONCAKE_OR_BAILIAN = Format("mooncake-or-bailian")  # Nothing tells which, nor the unit.
VIDUR = Format("vidur", "s")


def plain(name: str) -> str:
    """A name without letter case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


_PLAIN_NAMES = {field: list(map(plain, names.split())) for field, names in _NAMES.items()}


def time_unit_named(text: str) -> str | None:
    """The unit that ends a heading such as `arrival_ms`, `arrivalMs` or `Time (ms)`."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))
    return _TIME_UNITS.get(plain(words[-1])) if words else None


class Layout:
    """The fields among a table's headings or a JSON object's keys."""

    def __init__(self, names: Sequence[str], mapping: Mapping[str, str]) -> None:
        self.names = names
        self._mapping = mapping
        self._plain = [plain(name) for name in names]
        self.positions: dict[str, int] = {}
        for field in FIELDS:
            if field not in mapping:
                found = [self.position(name) for name in _PLAIN_NAMES[field] if name in self._plain]
            elif mapping[field] in names and mapping[field]:
                found = [names.index(mapping[field])]
            else:
                found = [self.position(plain(mapping[field]))]
            if found and found[0] is not None:
                self.positions[field] = found[0]

    def position(self, plain_name: str) -> int | None:
        return self._plain.index(plain_name) if plain_name and self.has(plain_name) else None

    def has(self, *plain_names: str) -> bool:
        return all(name in self._plain for name in plain_names)

    def name_of(self, field: str) -> str:
        return self.names[self.positions[field]]

    @property
    def is_gateway_log(self) -> bool:
        return self.has("version", "arrivedat", "outcome")

    def problem(self) -> str | None:
        """Why these names do not head a trace, if they do not."""
        for field, name in self._mapping.items():
            if name and field not in self.positions:
                return f"--column {field}: there is no {quoted(name)} among {self._listed()}"
        for field, position in self.positions.items():
            name = self.names[position]
            same = self.names.count(name) if field in self._mapping else 0
            if (same or self._plain.count(self._plain[position])) > 1:
                return f"two columns are named {quoted(name)}"
        if self.is_gateway_log:
            return None
        missing = [field for field in ("prompt", "output") if field not in self.positions]
        # Prompts are taken to be absent only when no unknown column could be hiding them.
        all_known = len(self.positions) == sum(map(bool, self._plain))
        if missing == ["prompt"] and (
            all_known or "messages" in self.positions or "prompt" in self._mapping
        ):
            return None
        if missing:
            flags = " ".join(f"--column {field}=NAME" for field in missing)
            if missing == ["prompt"]:
                flags += ", or give --column prompt= if there is none"
            return (
                f"no {' or '.join(missing)} length among {self._listed()}; say which with {flags}"
            )
        return None

    def format(self, first: Row, otherwise: str) -> Format:
        if self.is_gateway_log:
            return GATEWAY_LOG
        if self.has("inputlength", "outputlength"):
            if self.has("chatid") or _has_bailian_blocks(first):
                return BAILIAN
            if self.has("hashids"):
                return MOONCAKE
            if self.has("timestamp"):
                return MOONCAKE_OR_BAILIAN
        for known, name in (
            (MESSAGES, "messages"),
            (AZURE, "generatedtokens"),
            (BURSTGPT, "responsetokens"),
            (VIDUR, "numdecodetokens"),
        ):
            if self.has(name):
                return known
        return Format(otherwise)

    def _listed(self) -> str:
        return ", ".join(map(quoted, self.names[:20])) + (", ..." if self.names[20:] else "")


def _has_bailian_blocks(row: Row) -> bool:
    time, prompt, ids = map(unpacked, (row.time, row.prompt, row.prefix_ids))
    if not isinstance(ids, list) or not isinstance(prompt, int | float):
        return False
    if prompt <= BAILIAN.prefix_block_tokens:  # One block in both, so go by the time.
        return isinstance(time, float) and not time.is_integer()
    return len(ids) == ceil(prompt / BAILIAN.prefix_block_tokens)
