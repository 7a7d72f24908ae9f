"""The one place that turns a user's file into text.

Gzip and the Unicode encodings are recognised by content, never by name. Bytes that are not UTF-8
are read as Windows-1252. A file is read front to back, so a pipe works too.
"""

import codecs
import gzip
import io
import re
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from itertools import chain
from pathlib import Path
from typing import cast

from gateway.errors import UserError

MAX_LINE_CHARS = 32_000_000  # Room for a prompt of several million tokens.
MAX_TEXT_CHARS = 32_000_000

_CHUNK_BYTES = 1 << 16
_BYTE_ORDER_MARKS = {  # UTF-32 LE first: its mark starts with that of UTF-16 LE.
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_SIGNATURES = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Office document; save it as text",
    b"PAR1\x15": "a Parquet file, not text",
    b"SQLite format 3": "an SQLite database; export a table as CSV",
    b"ARROW1": "an Arrow file; save it as Parquet or CSV",
    b"version https://git-lfs": "a Git LFS pointer, not the file itself; run git lfs pull",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it or use gzip",
    b"\xfd7zXZ": "compressed with xz; unpack it or use gzip",
    b"BZh91AY": "compressed with bzip2; unpack it or use gzip",
}
# An undecodable byte b arrives as the surrogate U+DC00 + b.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def read_text(path: Path) -> str:
    """The whole of a small file, with every line end as a line feed."""
    text = io.StringIO()
    for piece in read_pieces(path):
        text.write(piece)
        if text.tell() > MAX_TEXT_CHARS:
            raise UserError(f"{path}: longer than the limit of {MAX_TEXT_CHARS:,} characters")
    return text.getvalue()


def read_lines(
    path: Path,
    *,
    encoding: str | None = None,
    max_line_chars: int = MAX_LINE_CHARS,
    on_legacy_bytes: Callable[[], None] | None = None,
) -> Iterator[str]:
    """Every line, empty ones too, without its line end.

    `encoding` applies to a file with no byte-order mark. `on_legacy_bytes` is called when the
    code page had to be guessed.
    """
    return split_lines(path, read_pieces(path, encoding, on_legacy_bytes), max_line_chars)


def split_lines(
    path: Path, pieces: Iterator[str], max_line_chars: int = MAX_LINE_CHARS
) -> Iterator[str]:
    lines_read = 0
    unfinished: list[str] = []
    unfinished_chars = 0
    for piece in pieces:
        lines = piece.split("\n")
        lengths = [unfinished_chars + len(lines[0]), *map(len, lines[1:])]
        if max(lengths) > max_line_chars:
            number = lines_read + 1 + lengths.index(max(lengths))
            raise UserError(
                f"{path}, line {number}: longer than the limit of {max_line_chars:,} characters"
            )
        unfinished.append(lines[0])
        unfinished_chars = lengths[-1]
        if len(lines) > 1:
            lines[0] = "".join(unfinished)
            unfinished = [lines.pop()]
            lines_read += len(lines)
            yield from lines
    if unfinished_chars:
        yield "".join(unfinished)


@contextmanager
def rereadable(path: Path) -> Iterator[io.BufferedReader]:
    """The open file or, for a pipe, a copy that has no name on disk."""
    with ExitStack() as stack:
        with _explained(path):
            file = stack.enter_context(open(path, "rb"))
            if not file.seekable():
                copy = stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(file, copy)
                copy.seek(0)
                file = cast(io.BufferedReader, copy)
        yield file


def read_pieces(
    path: Path,
    encoding: str | None = None,
    on_legacy_bytes: Callable[[], None] | None = None,
    file: io.BufferedReader | None = None,
) -> Iterator[str]:
    """The text in pieces of any length: from the start of `file`, if `path` is already open."""
    chunks = _byte_chunks(path, file)
    head = next(chunks, b"")
    for mark, marked_encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            head, encoding = head.removeprefix(mark), marked_encoding
            break
    encoding = encoding or _unmarked_encoding(path, head)
    lenient = encoding == "utf-8"
    try:
        "".encode(encoding)  # Unlike a look-up, this refuses codecs such as base64.
        decoder = codecs.getincrementaldecoder(encoding)("surrogateescape" if lenient else "strict")
    except (LookupError, ValueError):
        raise UserError(f"unknown text encoding {encoding!r}") from None
    newlines = io.IncrementalNewlineDecoder(decoder, translate=True)
    for chunk in chain([head], chunks, [b""]):
        try:
            piece = newlines.decode(chunk, final=not chunk)
        except UnicodeError as error:
            raise UserError(f"{path}: not valid {encoding} text ({error})") from None
        if lenient and _has_surrogates(piece):
            piece = piece.translate(_WINDOWS_1252)
            if on_legacy_bytes:
                on_legacy_bytes()
        yield piece


def _has_surrogates(text: str) -> bool:
    try:
        text.encode()
    except UnicodeEncodeError:
        return True
    return False


def _unmarked_encoding(path: Path, head: bytes) -> str:
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature):
            raise UserError(f"{path}: this is {kind}")
    head = head[:4096]
    if re.match(rb"\s*<(!doctype html|html)", head, re.IGNORECASE):
        raise UserError(f"{path}: this is a web page; download the raw file")
    if b"\0" not in head:
        return "utf-8"
    # A wide encoding shows in where the zero bytes of ASCII characters fall.
    for encoding, width, low_byte in (
        ("utf-32-le", 4, 0),
        ("utf-32-be", 4, 3),
        ("utf-16-le", 2, 0),
        ("utf-16-be", 2, 1),
    ):
        zeros = [head[offset::width].count(0) * width / len(head) for offset in range(width)]
        if zeros.pop(low_byte) < 0.1 and min(zeros) > 0.3:
            return encoding
    if head[0] and not re.search(rb"[\x01-\x08]", head):
        return "utf-8"  # Text with stray zero bytes, as a crash leaves in a log.
    raise UserError(f"{path}: not a text file")


def _byte_chunks(path: Path, opened: io.BufferedReader | None) -> Iterator[bytes]:
    with _explained(path), nullcontext(opened) if opened else open(path, "rb") as file:
        if opened:
            file.seek(0)
        stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        while chunk := stream.read(_CHUNK_BYTES):
            yield chunk


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise UserError(f"{path}: the gzip data is cut short or damaged ({error})") from None
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror or error}") from None
