"""Check a row's values and turn them into a request's."""

import sys
from contextlib import suppress
from math import ceil
from typing import Any, NamedTuple

from gateway.traces.blocks import block_ids
from gateway.traces.fields import time_unit_named
from gateway.traces.findings import Findings, quoted
from gateway.traces.formats import OTEL
from gateway.traces.layout import Row, Sum
from gateway.traces.outcomes import failure, says_it_is_a_call
from gateway.traces.prompts import BYTES_PER_TOKEN, RealPrompt, estimated_tokens, real_prompt
from gateway.traces.request import Observed, Request
from gateway.traces.sessions import Turn
from gateway.traces.survey import OUTPUTS, Survey
from gateway.traces.times import NS_PER_UNIT
from gateway.traces.trace import ReadOptions

ASSUMED_PROMPT_TOKENS = 32

_MAX_LABEL_CHARS = 256
_MAX_DURATION_S = 10**9
_MAX_KV_TOKENS = 1 << 40
_FROM_TEXT = f"from the text, at {BYTES_PER_TOKEN} bytes a token"
_PROMPTS = frozenset({"prompt", "messages", "text"})
_OBSERVED = frozenset(
    {"queue", "first_token", "first_token_at", "latency", "end_at", "engine", "cached"}
)


class Lengths(NamedTuple):
    prompt_tokens: int
    output_tokens: int
    real: RealPrompt | None


class Converter:
    """Its methods raise ValueError for a row that is wrong."""

    def __init__(self, survey: Survey, options: ReadOptions, findings: Findings) -> None:
        self._survey = survey
        self._options = options
        self._numbers = survey.numbers
        self._findings = findings
        fields = survey.columns.keys()
        self._has_prompts = not _PROMPTS.isdisjoint(fields)
        self._has_pauses = not fields.isdisjoint(("pause", "pause_after"))
        # A row with no count, in a file that has counts, is a request that got no answer.
        # Spans differ: only some of an application's libraries record the usage.
        usual = OUTPUTS.index(survey.usual_output)
        self._outputs = OUTPUTS[: 1 + max(usual, "span" in fields)]
        if fields and not self._has_prompts:
            findings.assume(
                f"no prompt lengths: assumed {ASSUMED_PROMPT_TOKENS} tokens each "
                "(see --column prompt=N)"
            )

    @property
    def outputs_are_limits(self) -> bool:
        return self._survey.usual_output == "max_tokens"

    def is_usable(self, row: Row) -> bool:
        """Counts the row as skipped if it is not."""
        reason = failure(row) or self._lack(row.values) or self._repetition(row)
        if reason:
            self._findings.skip(reason, row.line)
        return not reason

    def _repetition(self, row: Row) -> str | None:
        is_parent = "span" in row.values and self._survey.spans.repeats(
            row.values, is_a_call=says_it_is_a_call(row)
        )
        return "of spans that repeat the usage of those within them" if is_parent else None

    def _output_field(self, values: dict[str, Any]) -> str:
        for field in self._outputs:
            if field in values:
                return field
        return ""

    def _lack(self, values: dict[str, Any]) -> str | None:
        follows_a_turn = self._has_pauses and "session" in values
        if not self._output_field(values):
            return "with no output length"
        if "time" not in values and self._survey.clock.is_timed and not follows_a_turn:
            return "with no time"
        if self._has_prompts and _PROMPTS.isdisjoint(values):
            return "with no prompt length"
        if not self._output_tokens(values):
            return "with 0 output tokens, the mark of a failed request"
        return None

    def lengths(self, row: Row) -> Lengths:
        values, real = row.values, None
        if "messages" in values or "text" in values:
            try:
                real = real_prompt(row)
            except ValueError:
                if "prompt" not in values:
                    raise
                self._findings.count("left out the text of", "where it is no prompt", row.line)
        if "prompt" in values:
            prompt_tokens = self._prompt_tokens(row)
        elif real:
            prompt_tokens = real.estimated_tokens
            self._findings.count("estimated the prompt length of", _FROM_TEXT, row.line)
            if real.parsed.media:
                self._findings.count("did not count the images or files of", "with some", row.line)
        else:
            prompt_tokens = ASSUMED_PROMPT_TOKENS
        if not prompt_tokens:
            prompt_tokens = 1
            self._findings.count("clipped", "from 0 prompt tokens to 1", row.line)
        if (field := self._output_field(values)) == "answer":
            self._findings.count("estimated the output length of", _FROM_TEXT, row.line)
        elif field == "max_tokens":
            self._findings.assume(
                "no output lengths: took each request's max_tokens, which real answers seldom "
                "reach (see --column output=N)"
            )
        return Lengths(prompt_tokens, self._output_tokens(values), real)

    def _output_tokens(self, values: dict[str, Any]) -> int:
        value = values[field := self._output_field(values)]
        if field == "answer":
            return estimated_tokens(str(value))
        return self._tokens(value, "the output length")

    def _prompt_tokens(self, row: Row) -> int:
        values = row.values
        try:
            tokens = self._tokens(values["prompt"], "the prompt length")
        except ValueError as error:
            if "prompt" in self._options.columns and " " in str(values["prompt"]).strip():
                raise ValueError(
                    f"{error}; for a column of text, give --column text=NAME"
                ) from None
            raise
        apart = ["prefix"] if "prefix" in values else []
        has_cache = ("cached" in values or "cache_written" in values) and not (
            "prompt" in self._options.columns or row.layout.is_gateway_log
        )
        if has_cache and (self._survey.cache_exceeds_prompt or row.layout.counts_cache_apart):
            apart += [field for field in ("cached", "cache_written") if field in values]
        elif has_cache and (cached := self._count(values.get("cached")) or 0) > tokens:
            reason = "with more cached than prompt tokens"
            self._findings.count("added the cache to the prompt of", reason, row.line)
            tokens += cached
        for field in apart:
            name = quoted(self._survey.columns.get(field, field), 80)
            tokens += self._tokens(values[field], name)
            self._findings.assume(f"added {name} to the prompt lengths (see --column prompt=NAME)")
        return tokens

    def _tokens(self, value: object, what: str) -> int:
        if type(value) is Sum:
            return sum(self._numbers.tokens(term, what) for term in value)
        return self._numbers.tokens(value, what)

    def request(self, row: Row, time_ns: int | None) -> Request:
        """Its session, if it has one, is filled in once all the turns are known."""
        values = row.values
        prompt_tokens, output_tokens, real = self.lengths(row)
        if real and real.messages and not real.could_have(prompt_tokens):
            self._findings.count("left out the text of", "too short for the length", row.line)
            real = None
        ids, block_tokens = self._prefix(row, prompt_tokens) if "hash_ids" in values else ((), 0)
        is_background = bool(flag(values.get("background")))
        return Request(
            0.0 if time_ns is None else (time_ns - self._survey.clock.first_ns) / 10**9,
            prompt_tokens,
            output_tokens,
            ids,
            block_tokens,
            real.messages if real else None,
            label(values.get("model")),
            tenant=label(values.get("tenant")),
            tools=real.tools if real else None,
            observed=None if _OBSERVED.isdisjoint(values) else self._observed(row, time_ns),
            priority=None if is_background else label(values.get("priority")),
            background=is_background,
        )

    def turn(self, row: Row) -> Turn | None:
        values = row.values
        if not (session := label(values.get("session"))):
            return None
        number = 0
        with suppress(ValueError):
            number = self._numbers.tokens(values.get("turn", 0), "the turn")
        return Turn(
            session,
            label(values.get("parent")),
            number,
            "time" in values,
            self._pause_s(row, "pause"),
            self._pause_s(row, "pause_after"),
            self._tokens(values["prefix"], "the prefix") if "prefix" in values else None,
        )

    def _prefix(self, row: Row, prompt_tokens: int) -> tuple[tuple[int, ...], int]:
        block_tokens = self._survey.block_tokens
        if "block_tokens" in row.values and not self._options.block_tokens:
            block_tokens = self._tokens(row.values["block_tokens"], "the block size")
            if not block_tokens:
                raise ValueError("the block size is 0; give --hash-block-tokens N")
        ids, blocks = block_ids(row.values["hash_ids"]), ceil(prompt_tokens / block_tokens)
        if len(ids) > blocks:
            self._findings.count("clipped", "with more hash_ids than blocks", row.line)
        return tuple(ids[:blocks]), block_tokens if ids else 0

    def _pause_s(self, row: Row, field: str) -> float | None:
        if field not in row.values:
            return None
        name = row.layout.name_of(field)
        unit = time_unit_named(name) or self._options.time_unit
        if not unit:
            unit = self._survey.format.time_unit or row.layout.time_unit or "s"
            self._findings.assume(f"{quoted(name)} read as {unit} (see --time-unit)")
        return max(self._seconds(row, field, unit), 0.0)

    def _seconds(self, row: Row, field: str, unit: str) -> float:
        number = self._numbers.decimal(row.values[field])
        if number is None or abs(number) * NS_PER_UNIT[unit] > _MAX_DURATION_S * 10**9:
            name = quoted(row.layout.name_of(field))
            raise ValueError(f"{quoted(row.values[field])} in {name} is not a length of time")
        return float(number * NS_PER_UNIT[unit] / 10**9)

    def _observed(self, row: Row, time_ns: int | None) -> Observed | None:
        observed = Observed(
            self._elapsed_s(row, "queue", "", time_ns),
            self._elapsed_s(row, "first_token", "first_token_at", time_ns),
            self._elapsed_s(row, "latency", "end_at", time_ns),
            label(row.values.get("engine")),
            self._count(row.values.get("cached")),
            self._count(row.values.get("kv_budget")),
            self._count(row.values.get("max_sequences")),
            flag(row.values.get("prefix_caching")),
            flag(row.values.get("opaque")),
            flag(row.values.get("observe")),
            label(row.values.get("waited_for")),
        )
        return None if observed == Observed() else observed

    def _count(self, value: object) -> int | None:
        try:
            return None if value is None else self._numbers.tokens(value, "", most=_MAX_KV_TOKENS)
        except ValueError:
            return None

    def _elapsed_s(self, row: Row, duration: str, moment: str, time_ns: int | None) -> float | None:
        """A replay can do without these, so one that is wrong or has no unit is left out."""
        format, elapsed_s = self._survey.format, -1.0
        name = row.layout.name_of(duration)
        unit = time_unit_named(name) or ("s" if format.time_unit == "s" else None)
        if format is OTEL and "gen_ai" in name:
            unit = "s"
        with suppress(ValueError):
            if duration in row.values and unit:
                elapsed_s = self._seconds(row, duration, unit)
            elif moment in row.values and time_ns is not None:
                elapsed_s = (self._survey.times.nanoseconds(row.values[moment]) - time_ns) / 10**9
        return elapsed_s if elapsed_s >= 0 else None


def flag(value: object) -> bool | None:
    return None if value is None else str(value).strip().lower() in ("true", "1", "yes")


def label(value: object) -> str | None:
    if value is None or isinstance(value, list):
        return None
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return sys.intern(str(value).strip()[:_MAX_LABEL_CHARS])
