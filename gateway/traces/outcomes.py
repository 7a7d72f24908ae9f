"""Tell the rows of a log that no engine answered in full."""

import re
from typing import Any

from gateway.traces.fields import plain
from gateway.traces.findings import quoted, unpacked
from gateway.traces.layout import Row

_LOG_VERSIONS = (1, 2)
_FIELDS = frozenset({"outcome", "status", "error", "finish_reason", "operation", "cache_hit"})
_BAD = ("fail", "err", "statuscodeerror", "abort", "cancel", "expired", "time", "reject", "false")
_CUT = ("length", "max_tokens", "max_output_tokens")
_OTHER_SPANS = re.compile(
    "agent|tool|workflow|chain|embed|retriev|rerank|guardrail|evaluator|parser|^(span|event|task)$"
)
_CALLS = re.compile("chat|completion|generat|llm")
_SPAN_ERROR = "2"


def failure(row: Row) -> str | None:
    """Why the row is left out, if it says so itself."""
    values = row.values
    if row.layout.summary:
        return "of totals"
    if "requests" in values and _word(values["requests"]) not in ("0", "1"):
        raise ValueError(
            f"this row is a sum over {quoted(values['requests'])} requests; "
            "export a log with a row for each, as vllm bench serve does with --save-detailed"
        )
    if _FIELDS.isdisjoint(values):
        return None
    if row.layout.is_gateway_log and unpacked(values.get("version")) not in _LOG_VERSIONS:
        raise ValueError(
            f"request log version {quoted(values.get('version'))}, but this release reads up to "
            f"{_LOG_VERSIONS[-1]}; upgrade it"
        )
    outcome, status, error = (_word(values.get(each)) for each in ("outcome", "status", "error"))
    if (
        (row.layout.is_gateway_log and outcome not in ("completed", ""))
        or outcome.startswith(_BAD)
        or status.startswith(_BAD)
        or (status.isdecimal() and int(status) >= 400)
        or (status == _SPAN_ERROR and row.layout.name_of("status").endswith("status.code"))
        or error not in ("", "0", "200", "false", "no")
        or _finish_reason(row).startswith(_BAD)
    ):
        return "whose request did not complete"
    # A span for an agent repeats the sum of the calls that it made.
    if _OTHER_SPANS.search(_word(values.get("operation"))):
        return "of spans that are no call to a model"
    if _word(values.get("cache_hit")) == "true" and "calltype" in row.layout.plain_names:
        return "that LiteLLM answered from its own cache"
    return None


def is_answered(row: Row) -> bool:
    """A quick look, for passes that do not convert the row."""
    if failure(row) or row.values.get("output") in (0, "0"):
        return False
    return not row.values.keys().isdisjoint(("output", "answer", "max_tokens"))


def says_it_is_a_call(row: Row) -> bool:
    """To a model. Many spans do not say what they are."""
    return bool(_CALLS.search(_word(row.values.get("operation"))))


def was_cut(row: Row) -> bool | None:
    """Whether the answer ended at its limit. None if the row does not say."""
    reason = _finish_reason(row)
    return reason in _CUT if reason else None


def _finish_reason(row: Row) -> str:
    reason = row.values.get("finish_reason")
    return _word(reason[0] if isinstance(reason, list) else reason)


def _word(value: Any) -> str:
    if value is None:
        return ""
    word = str(value)[:40].strip().lower().removesuffix(".0")
    return plain(word) if word.startswith("status") else word
