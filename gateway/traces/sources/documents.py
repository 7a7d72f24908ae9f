"""Take apart the records that hold several requests."""

from collections.abc import Iterator
from itertools import count
from math import inf
from typing import Any

from gateway.traces.blocks import block_ids
from gateway.traces.fields import field_named
from gateway.traces.findings import Findings, unpacked
from gateway.traces.flatten import objects
from gateway.traces.formats import AIPERF, GUIDELLM, SHAREGPT, VLLM_RESULT, WEKA, Format
from gateway.traces.prompts import BYTES_PER_TOKEN, estimated_tokens
from gateway.traces.sources.guidellm import guidellm_requests, is_guidellm

Record = dict[str, Any]
Parts = Iterator[tuple[Format | None, Record]]

_MAX_DEPTH = 8
_LISTS = (
    *("data", "requests", "results", "records", "rows", "logs", "items", "sessions", "payloads"),
    *("resourceSpans", "resource_spans", "batches", "scopeSpans", "scope_spans", "spans"),
    *("instrumentationLibrarySpans", "observations"),
)
_CHATS = ("conversations", "conversation")
_KEYS = frozenset({*_LISTS, *_CHATS, "messages", "turns", "input_lens", "benchmarks"})
_ROLES = {
    **dict.fromkeys(("gpt", "chatgpt", "bing", "bard", "assistant", "function_call"), "assistant"),
    "system": "system",
}
_VLLM_LISTS = {
    "input_lens": "input_len",
    "output_lens": "output_len",
    "start_times": "start_time_s",
    "ttfts": "ttft_s",
    "itls": "itls",
    "errors": "error",
}


class Documents:
    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._numbers = count(1)  # Of sessions: their own ids may be missing, or repeat.

    def parts(self, record: Record, depth: int = 0) -> Parts:
        """Raises ValueError for a known document that is of no use."""
        if _KEYS.isdisjoint(record) or depth > _MAX_DEPTH:
            yield None, record
        elif record.get("input_lens"):
            yield from _vllm_result(record)
        elif is_guidellm(record):
            yield from ((GUIDELLM, each) for each in guidellm_requests(record, self._findings))
        elif _has_output_length(record):
            yield None, record
        elif "block_size" in record and any("in" in r for r in objects(record, "requests")):
            yield from self._weka(record, next(self._numbers), record)
        elif turns := objects(record, "turns"):
            yield from self._aiperf_turns(record, turns)
        elif chat := _chat(record):
            yield from self._sharegpt(record, chat)
        elif inner := next(filter(None, (objects(record, key) for key in _LISTS)), None):
            shared = {key: record[key] for key in ("session_id", "block_size") if key in record}
            for each in inner:
                yield from self.parts(shared | each, depth + 1)
        else:
            yield None, record

    def _weka(self, trace: Record, number: int, agent: Record) -> Parts:
        """A sub-agent runs beside its parent, so it is a session of its own."""
        session = f"{trace.get('id', 'trace')}-{next(self._numbers)}"
        # Unless the trace says otherwise, each counts its ids from 1.
        offset = 0 if trace.get("hash_id_scope") == "global" else number << 32
        for request in objects(agent, "requests"):
            if "requests" in request:
                if agent is trace:
                    yield from self._weka(trace, number, request)
                continue
            yield (
                WEKA,
                request
                | {
                    "session": session,
                    "input_length": request.get("in"),
                    "output_length": request.get("out"),
                    "block_size": trace["block_size"],
                    "hash_ids": [
                        offset + each for each in block_ids(request.get("hash_ids") or [])
                    ],
                },
            )

    def _aiperf_turns(self, record: Record, turns: list[Record]) -> Parts:
        """A turn holds only its new text, to which AIPerf adds the conversation so far."""
        session = record.get("session_id") or f"session-{next(self._numbers)}"
        history_tokens = 0
        for turn in turns:
            if isinstance(text := turn.get("text", turn.get("texts")), str | list):
                self._findings.assume(
                    "each prompt is the turns and answers before it and its own text, "
                    f"at {BYTES_PER_TOKEN} bytes a token"
                )
                history_tokens += estimated_tokens(_text(text))
                turn = turn | {"input_length": history_tokens, "text": None}
                output_tokens = unpacked(turn.get("output_length"))
                if type(output_tokens) in (int, float) and 0 < output_tokens < inf:
                    history_tokens += int(output_tokens)
            yield AIPERF, turn | {"session_id": session}

    def _sharegpt(self, record: Record, chat: list[Record]) -> Parts:
        session = f"conversation-{next(self._numbers)}"
        beside = {key: record.get(key) for key in ("model", "tools")}
        history = [{"role": "system", "content": record["system"]}] if record.get("system") else []
        answers = 0
        for message in chat:
            role = _ROLES.get(str(message.get("from", message.get("role"))).lower(), "user")
            text = _text([message.get(key) for key in ("value", "content", "tool_calls")])
            if role == "assistant" and any(each["role"] == "user" for each in history):
                answers += 1
                yield SHAREGPT, beside | {"session": session, "messages": history, "answer": text}
            history = [*history, {"role": role, "content": text}]
        if not answers:
            yield SHAREGPT, {"session": session, "messages": history}


def _vllm_result(record: Record) -> Parts:
    columns = {name: record[key] for key, name in _VLLM_LISTS.items() if record.get(key)}
    if any(
        type(each) is not list or len(each) != len(columns["input_len"])
        for each in columns.values()
    ):
        raise ValueError(
            f"a benchmark's result whose lists ({', '.join(_VLLM_LISTS)}) differ in length"
        )
    for values in zip(*columns.values(), strict=True):
        request = dict(zip(columns, values, strict=True))
        gaps_s = request.pop("itls", None)
        if isinstance(gaps_s, list):
            steps_s = [request.get("ttft_s"), *gaps_s]
            if set(map(type, steps_s)) <= {int, float}:
                request["latency_s"] = sum(steps_s)
        yield VLLM_RESULT, request | {"model": record.get("model_id")}


def _chat(record: Record) -> list[Record]:
    """A whole conversation. Beside other keys, `messages` is the prompt of one request."""
    if record.keys() <= {"id", "messages", "tools", "system"}:
        messages = objects(record, "messages")
        if messages and messages[-1].get("role") == "assistant":
            return messages
    return objects(record, _CHATS[0]) or objects(record, _CHATS[1])


def _has_output_length(record: Record) -> bool:
    return "usage" in record or any(
        known[0] == "output" for known in map(field_named, record) if known
    )


def _text(value: Any, depth: int = 0) -> str:
    """The strings in a message's content, however it is divided."""
    if isinstance(value, dict):
        value = [value.get(key) for key in ("text", "contents", "function", "name", "arguments")]
    if isinstance(value, list) and depth < _MAX_DEPTH:
        return "".join(_text(each, depth + 1) for each in value)
    return value if isinstance(value, str) else ""
