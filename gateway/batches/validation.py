"""Checks an input file, and finds where each line is and with which others it shares a prefix.

The file is read a little at a time in a thread. It is parsed on the event loop between other work,
since a thread that parsed would keep the interpreter from the loop for longer.
"""

import asyncio
from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress
from pathlib import Path
from typing import Any, BinaryIO

from gateway.backends.fleet import Fleet
from gateway.batches.objects import EMBEDDINGS, Line, batch_error
from gateway.dialects import DIALECTS, read_prompt
from gateway.dialects.fields import BadRequest, parse_body
from gateway.estimation.prefix import blocks_of

MAX_REQUESTS = 50_000
_MAX_LINES = 10 * MAX_REQUESTS  # With blank ones.
_MAX_ERRORS = 20
_MAX_ID_CHARACTERS = 512
_READ_LINES, _READ_BYTES = 64, 128 << 10
_NOT_TEXT = (BOM_UTF16_LE, BOM_UTF16_BE, b"\x1f\x8b", b"PK\x03\x04")


class _Fault(Exception):
    def __init__(self, code: str, message: str, param: str | None = None) -> None:
        super().__init__(message)
        self.code, self.param = code, param


class _LastFault(_Fault):
    """There is no use in reading on."""


class Validation:
    def __init__(self, endpoint: str, fleet: Fleet, max_line_bytes: int) -> None:
        self.lines: list[Line] = []
        self.errors: list[dict[str, Any]] = []
        self.model: str | None = None
        self._endpoint = endpoint
        self._fleet = fleet
        self._max_line_bytes = max_line_bytes
        self._numbers: dict[str, int] = {}  # By custom_id.
        self._inputs = 0

    async def read(self, path: Path, stopped: Callable[[], bool]) -> None:
        start = number = 0
        async with aclosing(_texts(path, self._max_line_bytes + 1)) as texts:
            async for text in texts:
                number += 1
                try:
                    await self._take(text, number, start)
                except _Fault as fault:
                    message = f"Line {number}: {fault}"
                    self.errors.append(batch_error(fault.code, message, fault.param, number))
                    if isinstance(fault, _LastFault) or len(self.errors) == _MAX_ERRORS:
                        return
                if stopped():
                    return
                start += len(text)
        if not self.lines and not self.errors:
            self.errors.append(batch_error("empty_file", "The file holds no requests."))

    async def _take(self, text: bytes, number: int, start: int) -> None:
        if number == 1 and text.startswith(_NOT_TEXT):
            raise _LastFault("invalid_json_line", "the file must be UTF-8 text, not compressed.")
        if len(text) > self._max_line_bytes:
            raise _LastFault("line_too_large", f"it is over {self._max_line_bytes} bytes.")
        if number > _MAX_LINES:
            raise _LastFault("too_many_requests", f"a file has at most {_MAX_LINES} lines.")
        if text.startswith(BOM_UTF8):  # On any line, as files get joined.
            text, start = text[len(BOM_UTF8) :], start + len(BOM_UTF8)
        if not text or text.isspace():
            return
        try:
            request = parse_body(text.rstrip())
        except BadRequest as error:
            reason = str(error).replace("The body", "it").replace("line 1 column", "column")
            raise _Fault("invalid_json_line", reason) from None
        custom_id, body = self._custom_id(request, number), self._body(request)
        await self._check_model(body.get("model"))
        self._inputs += _inputs(body) if self._endpoint == EMBEDDINGS else 1
        if self._inputs > MAX_REQUESTS:
            what = "embedding inputs" if self._endpoint == EMBEDDINGS else "requests"
            raise _LastFault("too_many_requests", f"a batch has at most {MAX_REQUESTS} {what}.")
        self.lines.append(Line(self._prefix(body), number, custom_id, start, len(text)))

    def _custom_id(self, request: dict[str, Any], number: int) -> str:
        custom_id = request.get("custom_id")
        if not isinstance(custom_id, str) or not 0 < len(custom_id) <= _MAX_ID_CHARACTERS:
            message = f"`custom_id` must be a string of 1 to {_MAX_ID_CHARACTERS} characters."
            raise _Fault("invalid_custom_id", message, "custom_id")
        if (first := self._numbers.setdefault(custom_id, number)) != number:
            message = f"the `custom_id` {custom_id[:64]!r} is also on line {first}."
            raise _Fault("duplicate_custom_id", message, "custom_id")
        return custom_id

    def _body(self, request: dict[str, Any]) -> dict[str, Any]:
        if request.get("method") != "POST":
            raise _Fault("invalid_method", "`method` must be POST.", "method")
        if request.get("url") != self._endpoint:
            message = f"`url` must be the batch's endpoint, {self._endpoint}."
            raise _Fault("mismatched_url", message, "url")
        if not isinstance(body := request.get("body"), dict):
            raise _Fault("invalid_body", "`body` must be a JSON object.", "body")
        return body

    async def _check_model(self, model: Any) -> None:
        if self.lines and model == self.model:
            return
        if not isinstance(model, str | None) or not await self._fleet.find_model(model or None):
            message = (
                f"the model {str(model)[:200]!r} does not exist; /v1/models lists those that do."
            )
            raise _Fault("model_not_found", message if model else "set `model`.", "body.model")
        if self.lines:
            message = f"a batch has one model, and line {self.lines[0].number} names another."
            raise _Fault("mismatched_model", message, "body.model")
        self.model = model

    def _prefix(self, body: dict[str, Any]) -> bytes:
        """Sorting by this brings prompts together, the closer the more they share.

        Each block's key stands for all before it, so two bytes of each are enough.
        """
        if self._endpoint in DIALECTS:
            with suppress(BadRequest):  # That line alone fails, when it runs.
                keys = blocks_of(read_prompt(self._endpoint, body)).keys
                return memoryview(keys).cast("B").cast("H")[::4].tobytes()
        return b""


def _inputs(body: dict[str, Any]) -> int:
    given = body.get("input")
    return len(given) if isinstance(given, list) and given and type(given[0]) is not int else 1


async def _texts(path: Path, most_bytes: int) -> AsyncGenerator[bytes]:
    with path.open("rb", buffering=_READ_BYTES) as file:
        while texts := await asyncio.to_thread(_read_some, file, most_bytes):
            for text in texts:
                yield text


def _read_some(file: BinaryIO, most_bytes: int) -> list[bytes]:
    texts: list[bytes] = []
    size = 0
    while len(texts) < _READ_LINES and size < _READ_BYTES and (text := file.readline(most_bytes)):
        texts.append(text)
        size += len(text)
    return texts
