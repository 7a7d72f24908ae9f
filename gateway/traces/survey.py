"""The first pass over a file, which keeps no rows and settles what one row cannot."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice

from gateway.errors import UserError
from gateway.traces.blocks import BlockSizes
from gateway.traces.clock import Clock
from gateway.traces.findings import Findings, UndecidedError, quoted, unpacked
from gateway.traces.formats import GATEWAY_LOG, WEKA, Format, format_of
from gateway.traces.layout import Layout, Row
from gateway.traces.numbers import Numbers
from gateway.traces.outcomes import is_answered
from gateway.traces.sources.detect import Source
from gateway.traces.spans import SpanTree
from gateway.traces.times import Times
from gateway.traces.trace import ReadOptions

OUTPUTS = ("output", "answer", "max_tokens")  # What gives an answer's length, best first.

_MAX_ROWS_ABOVE = 50_000  # Spans of other kinds may outnumber the calls to a model.
_MAX_NAMES = 2000
_FEW = 0.25  # Of the other rows.
_SHOWN_FIELDS = ("time", "prompt", "output", "model", "session", "tenant")


class Survey:
    def __init__(self, source: Source, options: ReadOptions, findings: Findings) -> None:
        self._options = options
        self._findings = findings
        point_is_usual = not source.table or source.table.delimiter == ","
        self.numbers = Numbers(options.decimal_mark, point_is_usual=point_is_usual)
        self.times = Times(options.date_order, self.numbers, findings)
        self.rows = 0
        self.columns: dict[str, str] = {}  # The name of each field that some request has.
        self.has_untimed_turns = False
        self.spans = SpanTree()
        self._votes: Counter[str] = Counter()  # So that a few odd rows decide nothing.
        self._names: set[str] = set()
        self._unused: dict[str, None] = {}
        self._origin: Format | None = None
        self._only_numbers: dict[str, bool] = {}  # By field that should hold text.
        self._blocks = BlockSizes()

        # The head nearly always shows the decimal mark, which saves going over the file again.
        for row in source.head():
            self.numbers.learn(*map(row.values.get, ("time", "prompt", "output")))
        self.clock = Clock(self.times)
        is_decided = self._scan(source.rows(findings), may_wait=True)
        self.numbers.settle()
        self.times.settle()
        if not is_decided:
            self.clock = Clock(self.times)
            self._scan(source.rows(Findings(findings.path)), may_wait=False)

        self.spans.settle()
        self._count_votes()
        self._check_texts()
        stated_tokens = options.block_tokens or self._blocks.best()
        known = self._origin or format_of(self._names, stated_tokens)
        self.format = known or Format(source.kind)
        self._say_columns(is_known=bool(known))
        self.clock.settle(self.format, options.time_unit, "time" in options.columns, findings)
        self.block_tokens = options.block_tokens or self._blocks.decide(
            self.format.block_tokens, findings
        )
        self.has_common_clock = "session" not in self.columns or (
            self.clock.is_timed and not self.clock.sessions_start_at_zero and known is not WEKA
        )

    def _scan(self, rows: Iterator[Row], *, may_wait: bool) -> bool:
        """False if some time had two readings when it was met."""
        is_decided = True
        likeliest: Row | None = None
        layouts: set[Layout] = set()
        self.rows = 0
        self._votes.clear()
        for row in rows:
            self.rows += 1
            if row.layout not in layouts and not row.layout.problem:
                if len(layouts) > _MAX_NAMES:
                    layouts.clear()
                layouts.add(row.layout)
                self._see_layout(row.layout)
            if row.layout.problem and not self.columns:
                if not likeliest or len(row.values) > len(likeliest.values):
                    likeliest = row
                if self.rows > _MAX_ROWS_ABOVE:
                    break
            try:
                self._see(row)
            except ValueError as error:
                if not (may_wait and isinstance(error, UndecidedError)):
                    raise self._findings.error(row.line, error) from None
                is_decided = False
        if likeliest and not self.columns:
            raise self._findings.error(likeliest.line, likeliest.layout.problem)
        return is_decided

    def _see_layout(self, layout: Layout) -> None:
        self._origin = self._origin or layout.origin
        for field in (*layout.positions, *layout.constants):
            self.columns.setdefault(field, layout.name_of(field))
        if len(self._names) < _MAX_NAMES:
            self._names.update(layout.plain_names)
            self._unused.update(dict.fromkeys(layout.unused_token_names()))

    def _see(self, row: Row) -> None:
        values = row.values
        has_answer = is_answered(row)
        if "span" in values:
            self.spans.see(values, self._count(values.get("output")) if has_answer else None)
        if not has_answer:
            return
        if not row.layout.problem:
            self._votes[next(filter(values.__contains__, OUTPUTS))] += 1
            self._votes["timed" if "time" in values or "session" in values else "untimed"] += 1
        prompt = values.get("prompt")
        self.numbers.learn(prompt, values.get("output"))
        for field in ("text", "answer"):
            if field in values and self._only_numbers.get(field, True):
                self._only_numbers[field] = self._is_number(values[field])
        if "hash_ids" in values and "block_tokens" not in values:
            ids, tokens = unpacked(values["hash_ids"]), self._count(prompt)
            if tokens and ids and isinstance(ids, list):
                self._blocks.see(tokens, len(ids))
        cached = self._count(values["cached"]) if "cached" in values else 0
        if cached and prompt is not None and not row.layout.is_gateway_log:
            self._votes["cache apart" if cached > self._count(prompt) else "cache within"] += 1
        if "time" in values:
            self.clock.see(row)
        elif "session" in values:
            self.has_untimed_turns = True

    def _count_votes(self) -> None:
        votes = self._votes
        self.cache_exceeds_prompt = votes["cache apart"] >= max(1, votes["cache within"])
        known = [field for field in OUTPUTS if field in self.columns] or ["output"]
        # Many requests may have failed, and have only their limit.
        self.usual_output = max(known, key=lambda f: votes[f] * (1 if f != "max_tokens" else _FEW))
        if self.clock.is_timed and votes["timed"] < _FEW * votes["untimed"]:
            self._findings.assume("too few rows have a time, so all times are left out")
            self.clock = Clock(self.times)

    def _count(self, value: object) -> int:
        """A bad value is reported when its row is read."""
        try:
            return self.numbers.tokens(value, "")
        except ValueError:
            return 0

    def _is_number(self, value: object) -> bool:
        try:
            return self.numbers.decimal(value) is not None
        except ValueError:
            return True

    def _check_texts(self) -> None:
        """A column named `prompt` or `output` may hold the text or its length."""
        numeric = {
            length: self.columns[text]
            for text, length in (("text", "prompt"), ("answer", "output"))
            if self._only_numbers.get(text) and text in self.columns and length not in self.columns
            if text not in self._options.columns and not self._origin
        }
        if numeric:
            flags = " ".join(f"--column {field}={quoted(name)}" for field, name in numeric.items())
            raise UserError(
                f"{self._findings.path}: no text in {' or '.join(map(quoted, numeric.values()))}; "
                f"if the numbers there count tokens, give {flags}"
            )

    def _say_columns(self, *, is_known: bool) -> None:
        taken = [
            f"{field}={quoted(self.columns[field], 80)}"
            for field in _SHOWN_FIELDS
            if field in self.columns and field not in self._options.columns
        ]
        if taken and not is_known:
            self._findings.assume(f"columns taken by name: {', '.join(taken)} (see --column)")
        elif "tenant" in self.columns and not (
            "tenant" in self._options.columns or self.format is GATEWAY_LOG
        ):
            name = quoted(self.columns["tenant"], 80)
            self._findings.assume(f"tenants taken from {name} (--column tenant= has none)")
        if self._unused:
            names = ", ".join(quoted(name, 80) for name in islice(self._unused, 8))
            self._findings.assume(
                f"not counted, though they look like tokens: {names} "
                "(to add one, give --column prompt=A+B or --column output=A+B)"
            )
