"""Which of a table's headings, or of a record's keys, holds which field."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from gateway.traces.fields import LOG_ONLY, field_named, looks_like_tokens, plain, time_unit_named
from gateway.traces.findings import is_blank, quoted
from gateway.traces.formats import Format
from gateway.traces.spans import id_positions, messages_in, text_positions
from gateway.traces.summaries import summary_problem

_LENGTHS = ("prompt", "output")
_VAGUE_TEXTS = ("text", "input", "instruction", "question")
_LOG_FIELDS = frozenset({"version", "arrivedat", "outcome"})


class Sum(tuple[Any, ...]):
    """The values of `--column FIELD=A+B`."""


class Row(NamedTuple):
    line: int
    layout: "Layout"
    values: dict[str, Any]  # By field, as the file spells them. Blanks are left out.
    cells: Sequence[Any]  # One for each of the layout's names.
    record: dict[str, Any] | None  # All of it, where it may hold a request's body.


class Layout:
    def __init__(
        self, names: Sequence[str], mapping: Mapping[str, str], origin: Format | None = None
    ) -> None:
        """`origin` is the format of the document that the record was taken out of."""
        self.names = names
        self.origin = origin
        self.plain_names = [plain(name) for name in names]
        self.is_gateway_log = _LOG_FIELDS.issubset(self.plain_names)
        self.positions: dict[str, int] = {}
        self.constants: dict[str, int] = {}
        self._sums: dict[str, list[int]] = {}
        self._mapping = mapping
        self._take_mapped()
        self._take_known()
        self._span_texts: dict[str, list[int]] = {}
        self._take_span()
        self.time_unit = time_unit_named(self.name_of("time"))

    def _take_mapped(self) -> None:
        for field, name in self._mapping.items():
            terms = [self.position(term.strip()) for term in name.split("+")]
            found = [at for at in terms if at is not None]
            if (at := self.position(name, exactly=len(terms) > 1)) is not None:
                self.positions[field] = at
            elif field in _LENGTHS and name.isdecimal() and len(name) < 20:
                self.constants[field] = int(name)
            elif field in _LENGTHS and terms[0] is not None:
                self.positions[field], self._sums[field] = terms[0], found

    def _take_known(self) -> None:
        mapped = set(self.positions.values())
        candidates = [
            (known[1], at, known[0])
            for at, known in enumerate(map(field_named, self.names))
            if known and at not in mapped and known[0] not in self._mapping
        ]
        for _, at, field in sorted(candidates):
            self.positions.setdefault(field, at)
        if self._mapping.get("text"):
            self.positions.pop("messages", None)
        elif "prompt" in self.positions and plain(self.name_of("text")) in _VAGUE_TEXTS:
            del self.positions["text"]  # Too vague to be taken for a prompt without need.
        if "status" in self._mapping:
            for field in ("outcome", "error", "finish_reason", "operation", "cache_hit"):
                self.positions.pop(field, None)
        if "session" not in self._mapping and {"id", "roundidx"} <= set(self.plain_names):
            self.positions.setdefault("session", self.plain_names.index("id"))  # Early TraceLab.
        if {"launchtime", "userid", "questionid"} <= set(self.plain_names):  # LMBench's sessions.
            for field in {"session", "tenant"} - self._mapping.keys():
                self.positions.pop(field, None)
            if "session" not in self._mapping:
                self.positions["session"] = self.plain_names.index("userid")
        if self._is_one_request:
            self.positions.pop("requests", None)  # It counts those of the run.
        if not self.is_gateway_log:
            self.positions.pop("digest_tokens", None)
        for field in LOG_ONLY if self.is_gateway_log else ():
            if field not in self._mapping and (place := self.position(field)) is not None:
                self.positions[field] = place
        if "prompt" in self._mapping or plain(self.name_of("prompt")) != "inputlen":
            self.positions.pop("prefix", None)  # Only TraceLab's pair is known to add up.

    def _take_span(self) -> None:
        self.positions |= id_positions(self.plain_names)
        is_langfuse = "type" in self.plain_names and (
            "traceId" in self.names or (self.has("trace") and "level" in self.plain_names)
        )
        if is_langfuse and "status" not in self._mapping:
            self.positions["operation"] = self.plain_names.index("type")
            if "level" in self.plain_names:
                self.positions.setdefault("status", self.plain_names.index("level"))
        if "text" not in self._mapping:
            self._span_texts = text_positions(self.names)
            self.positions |= {field: places[0] for field, places in self._span_texts.items()}

    @property
    def _is_one_request(self) -> bool:
        return self.has("first_token", "first_token_at", "messages", "hash_ids") or any(
            name in ("requestid", "traceid") for name in self.plain_names
        )

    @cached_property
    def summary(self) -> str | None:
        """The refusal of a benchmark's totals or settings. Naming the output overrules it."""
        if self._is_one_request or "output" in self._mapping:
            return None
        may_be_one = self.has("time", "end_at", "latency", "text", "session")
        return summary_problem(self.plain_names, may_be_a_request=may_be_one)

    def position(self, name: str, *, exactly: bool = False) -> int | None:
        if name and name in self.names:
            return self.names.index(name)
        if not exactly and plain(name) and plain(name) in self.plain_names:
            return self.plain_names.index(plain(name))
        return None

    def name_of(self, field: str) -> str:
        return self.names[self.positions[field]] if field in self.positions else ""

    def has(self, *fields: str) -> bool:
        """Any of them."""
        return any(field in self.positions or field in self.constants for field in fields)

    def row(self, line: int, cells: Sequence[Any], record: dict[str, Any] | None = None) -> Row:
        values = {
            field: cell
            for field, at in self.positions.items()
            if type(cell := cells[at]) is int or not is_blank(cell)
        }
        for field, places in self._span_texts.items():
            names = [self.names[at] for at in places if not is_blank(cells[at])]
            values.pop(field, None)
            if chat := messages_in(dict(zip(self.names, cells, strict=False)), names):
                is_answer = field == "answer"
                values[field] = "".join(each["content"] for each in chat) if is_answer else chat
        if self._mapping:
            values |= self.constants
            for field, terms in self._sums.items():
                if field in values:
                    values[field] = Sum(cells[at] for at in terms if not is_blank(cells[at]))
        return Row(line, self, values, cells, record)

    @property
    def counts_cache_apart(self) -> bool:
        """Anthropic's `input_tokens` leaves out the cache; OpenAI's and OpenTelemetry's do not."""
        prompt = plain(self.name_of("prompt"))
        cache = plain(self.name_of("cached") or self.name_of("cache_written"))
        return prompt == "usagedetailsinput" or (  # Langfuse keeps each kind of token apart.
            prompt.endswith(("inputtokens", "inputtokencount"))
            and "genai" not in prompt
            and any(word in cache for word in ("cacheread", "cachecreation", "cachewrite"))
            and "details" not in cache
        )

    def unused_token_names(self) -> list[str]:
        if self.is_gateway_log or plain(self.name_of("prompt")).endswith("total"):
            return []  # Any others are parts of the prompt.
        used = {*self.positions.values(), *(at for terms in self._sums.values() for at in terms)}
        if "prompt" in self._mapping and self.counts_cache_apart:  # Nothing is added unasked.
            summed = self._sums.get("prompt", [self.positions["prompt"]])
            used -= {self.positions.get("cached"), self.positions.get("cache_written")} - {*summed}
        return [
            name
            for at, name in enumerate(self.names)
            if at not in used and looks_like_tokens(name) and not self._repeats(at)
        ]

    def _repeats(self, at: int) -> bool:
        """Logs often hold a count again, inside the answer that it was copied from."""
        known = field_named(self.names[at])
        if not known or "." not in self.names[at] or self.positions.get(known[0], at) == at:
            return False
        taken = field_named(self.name_of(known[0]))
        return not taken or taken[1] < known[1]  # Between equals, the choice was only a guess.

    @cached_property
    def problem(self) -> str | None:
        """Why rows with these names are no requests, if they are not."""
        if self.summary:
            return self.summary
        for field, name in self._mapping.items():
            if name and not self.has(field):
                return f"--column {field}: there is no {quoted(name)} among {self._listed()}"
        for field in self.positions.keys() & {"time", *_LENGTHS, "model", "hash_ids", "messages"}:
            name = self.name_of(field)
            same = self.names.count(name) if field in self._mapping else 0
            if (same or self.plain_names.count(plain(name))) > 1:
                return f"two columns are named {quoted(name)}"
        has_text = self.has("messages", "text")
        has_output = self.has("output") or (has_text and self.has("answer", "max_tokens"))
        # Prompts are taken to be absent only when no unknown column could be hiding them.
        all_known = all(
            at in self.positions.values() or field_named(name) or not plain(name)
            for at, name in enumerate(self.names)
        )
        has_prompt = has_text or self.has("prompt") or "prompt" in self._mapping
        if self.is_gateway_log or (has_output and (has_prompt or all_known)):
            return None
        if has_prompt:
            lack, advice = "output", "output=NAME, or give --column output=256 to assume 256 each"
        elif has_output:
            lack = "prompt"
            advice = "prompt=NAME or text=NAME, or give --column prompt= if there is none"
        else:
            lack, advice = "prompt or output", "prompt=NAME --column output=NAME"
        return f"no {lack} length among {self._listed()}; say which with --column {advice}"

    def _listed(self) -> str:
        names = self.names
        if names[20:]:
            names = sorted(names, key=lambda name: not looks_like_tokens(name))
        return ", ".join(quoted(name, 80) for name in names[:20]) + (", ..." if names[20:] else "")
