"""Files, batches and results, with the fields that OpenAI's API gives them."""

import secrets
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias

import orjson

from gateway.dialects.fields import mapping, positive

WINDOW, WINDOW_S = "24h", 24 * 3600
KEEP_S = 30 * 24 * 3600
EMBEDDINGS = "/v1/embeddings"
ENDPOINTS = ("/v1/chat/completions", "/v1/completions", "/v1/responses", EMBEDDINGS)

Ending: TypeAlias = Literal["completed", "failed", "expired", "cancelled"]
Status: TypeAlias = Literal["validating", "in_progress", "finalizing", "cancelling"] | Ending
_TIMED = ("in_progress", "finalizing", "completed", "failed", "expired", "cancelling", "cancelled")


def now() -> int:
    return int(time.time())


def new_id(prefix: str) -> str:
    """Ids sort by age, so a page can follow an id that has since been deleted."""
    return f"{prefix}{time.time_ns():016x}{secrets.token_hex(8)}"


class File(NamedTuple):
    id: str
    tenant: str
    filename: str
    purpose: str
    bytes: int
    created_at: int
    expires_at: int

    def document(self) -> dict[str, Any]:
        fields = {name: value for name, value in self._asdict().items() if name != "tenant"}
        return fields | {"object": "file", "status": "processed"}


class Line(NamedTuple):
    """A request that has no result yet. Lines run in the order of their first two fields."""

    prefix: bytes
    number: int
    custom_id: str
    start: int  # In bytes of the input file, as is the size.
    size: int


class Usage(NamedTuple):
    input_tokens: int = 0
    cached_tokens: int = 0
    output_tokens: int = 0
    reasoning_tokens: int = 0

    @classmethod
    def of(cls, stated: Any) -> "Usage":
        """The Responses API has one set of names, and the other routes another."""
        usage = mapping(stated)

        def either(first: str, second: str) -> Any:
            return usage.get(first) or usage.get(second)

        inputs = mapping(either("input_tokens_details", "prompt_tokens_details"))
        outputs = mapping(either("output_tokens_details", "completion_tokens_details"))
        return cls(
            positive(either("input_tokens", "prompt_tokens")) or 0,
            positive(inputs.get("cached_tokens")) or 0,
            positive(either("output_tokens", "completion_tokens")) or 0,
            positive(outputs.get("reasoning_tokens")) or 0,
        )


class Result(NamedTuple):
    line: Line
    text: bytes  # A line of the output file if it succeeded, else of the error file.
    succeeded: bool = False
    usage: Usage = Usage()

    @classmethod
    def answered(
        cls, line: Line, status: int, request_id: str, body: Any, usage: Usage
    ) -> "Result":
        response = {"status_code": status, "request_id": request_id, "body": body}
        return cls(line, _result_text(line, response, None), status == 200, usage)

    @classmethod
    def unanswered(cls, line: Line, code: str, message: str) -> "Result":
        return cls(line, _result_text(line, None, {"code": code, "message": message}))


@dataclass(slots=True)
class Batch:
    """It is stored as JSON, so a change to these fields is a new version of the store."""

    id: str
    tenant: str
    endpoint: str
    input_file_id: str
    created_at: int
    metadata: dict[str, str] | None = None
    keep_results_s: int = KEEP_S
    output_file_id: str = field(default_factory=lambda: new_id("file-"))
    error_file_id: str = field(default_factory=lambda: new_id("file-"))
    status: Status = "validating"
    reached_at: dict[str, int] = field(default_factory=dict)  # By status.
    model: str | None = None
    errors: list[dict[str, Any]] = field(default_factory=list)
    total: int = 0
    completed: int = 0
    failed: int = 0
    usage: list[int] = field(default_factory=lambda: list(Usage()))

    @property
    def expires_at(self) -> int:
        return self.created_at + WINDOW_S

    @property
    def unfinished(self) -> int:
        return self.total - self.completed - self.failed

    @property
    def ended(self) -> bool:
        return self.status in ("completed", "failed", "expired", "cancelled")

    def move_to(self, status: Status) -> None:
        self.status, self.reached_at[status] = status, now()

    def count(self, results: Iterable[Result]) -> None:
        for result in results:
            self.completed += result.succeeded
            self.failed += not result.succeeded
            self.usage = [sum(pair) for pair in zip(self.usage, result.usage, strict=True)]

    def document(self) -> dict[str, Any]:
        usage = Usage(*self.usage)
        return {
            "id": self.id,
            "object": "batch",
            "endpoint": self.endpoint,
            "model": self.model,
            "input_file_id": self.input_file_id,
            "completion_window": WINDOW,
            "status": self.status,
            "output_file_id": self.output_file_id if self.ended and self.completed else None,
            "error_file_id": self.error_file_id if self.ended and self.failed else None,
            "errors": {"object": "list", "data": self.errors} if self.errors else None,
            "created_at": self.created_at,
            "expires_at": self.expires_at,
            **{f"{status}_at": self.reached_at.get(status) for status in _TIMED},
            "request_counts": {
                "total": self.total,
                "completed": self.completed,
                "failed": self.failed,
            },
            "usage": {
                "input_tokens": usage.input_tokens,
                "input_tokens_details": {"cached_tokens": usage.cached_tokens},
                "output_tokens": usage.output_tokens,
                "output_tokens_details": {"reasoning_tokens": usage.reasoning_tokens},
                "total_tokens": usage.input_tokens + usage.output_tokens,
            },
            "metadata": self.metadata,
        }


def batch_error(
    code: str, message: str, param: str | None = None, line: int | None = None
) -> dict[str, Any]:
    return {"code": code, "message": message, "param": param, "line": line}


def _result_text(line: Line, response: Any, error: Any) -> bytes:
    result = {"id": new_id("batch_req_"), "custom_id": line.custom_id}
    return orjson.dumps(result | {"response": response, "error": error}) + b"\n"
