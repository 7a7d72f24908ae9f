"""Writes a file whole or not at all, and durably: a crash must not cost what was learned."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gateway.errors import UserError


def check_writable(path: Path) -> None:
    """Refuse, before long work starts, a path that `write_atomically` could not write."""
    with _scratch_for(path):
        pass


def write_atomically(path: Path, content: bytes) -> None:
    with _scratch_for(path) as scratch:
        with scratch.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, scratch)
        scratch.replace(os.path.realpath(path))


@contextmanager
def _scratch_for(path: Path) -> Iterator[Path]:
    try:
        if path.exists() and not path.is_file():
            raise UserError(f"cannot write {path}: it is not a file")
        folder = os.path.dirname(os.path.realpath(path))
        with tempfile.TemporaryDirectory(prefix=".sortedf-", dir=folder) as scratch:
            yield Path(scratch, "new")
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror or error}") from None
