"""The `--json` flag, and output files that are written whole or not at all."""

import argparse
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import orjson

from gateway.errors import UserError

STDOUT = "-"


def add_json_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--json",
        metavar="FILE",
        help="write the result as JSON; with -, to standard output, which then holds nothing else",
    )


def check_writable(destination: str | Path | None, *inputs: Path | None) -> None:
    """Refuse, before the work starts, a destination that cannot be written or is an input."""
    if destination is None or destination == STDOUT:
        return
    path = Path(destination)
    with _explained(destination):
        if path.is_dir() or str(destination).endswith(os.sep):
            raise UserError(f"cannot write {destination}: it is a folder")
        if path.is_file() and any(
            each and each.exists() and path.samefile(each) for each in inputs
        ):
            raise UserError(f"cannot write {destination}: it is also the input")
        if path.exists() and not os.access(path, os.W_OK):
            raise UserError(f"cannot write {destination}: it is read-only")
        if not _is_stream(path):
            with _scratch_beside(path) as scratch:
                scratch.touch()


def write_json(destination: str, document: Any) -> None:
    """NaN and infinities, which JSON lacks, are written as null."""
    options = (
        orjson.OPT_INDENT_2
        | orjson.OPT_APPEND_NEWLINE
        | orjson.OPT_SERIALIZE_NUMPY
        | orjson.OPT_NON_STR_KEYS
    )
    write_output(destination, orjson.dumps(document, option=options))


def write_output(destination: str | Path, content: bytes) -> None:
    if destination == STDOUT:
        sys.stdout.flush()
        rest = memoryview(content)
        while rest:  # Under PYTHONUNBUFFERED one write may take only a part, or nothing.
            rest = rest[sys.stdout.buffer.write(rest) or 0 :]
        sys.stdout.buffer.flush()
        return
    path = Path(destination)
    with _explained(destination):
        if _is_stream(path):
            path.write_bytes(content)
            return
        with _scratch_beside(path) as scratch:
            with scratch.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if path.exists():
                shutil.copymode(path, scratch)
            scratch.replace(os.path.realpath(path))


def _is_stream(path: Path) -> bool:
    """A pipe or a device must be written to, not replaced."""
    return path.exists() and not path.is_file()


@contextmanager
def _scratch_beside(path: Path) -> Iterator[Path]:
    scratch = Path(os.path.realpath(path)).with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        yield scratch
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def _explained(destination: str | Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(f"cannot write {destination}: {error.strerror or error}") from None
