"""Writes a JSON line for each request, from a thread, so that a slow disk never stalls the loop."""

import logging
import os
import sys
from contextlib import suppress
from queue import Full, Queue
from threading import Thread
from typing import Any

import orjson

from gateway.errors import UserError

log = logging.getLogger("sortedf")

_MAX_QUEUED_LINES = 20_000
_CLOSE_WAIT_S = 2.0


class RequestLog:
    def __init__(self, destination: str) -> None:
        try:
            if destination == "-":
                self._file = os.dup(sys.stdout.fileno())
            else:
                self._file = os.open(destination, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o640)
        except OSError as error:
            raise UserError(f"request_log: cannot open {destination}: {error.strerror}") from None
        self._lines: Queue[bytes | None] = Queue(_MAX_QUEUED_LINES)
        self._failing = False
        self._mid_line = destination != "-" and _ends_mid_line(destination)
        self._writer = Thread(target=self._write_lines, daemon=True)
        self._writer.start()

    def write(self, line: dict[str, Any]) -> bool:
        """Return False if the line had to be dropped."""
        try:
            self._lines.put_nowait(orjson.dumps(line, option=orjson.OPT_APPEND_NEWLINE))
        except Full:
            return False
        return not self._failing

    def close(self) -> None:
        with suppress(Full):
            self._lines.put(None, timeout=_CLOSE_WAIT_S)
        self._writer.join(_CLOSE_WAIT_S)

    def _write_lines(self) -> None:
        while line := self._lines.get():
            try:
                line = b"\n" * self._mid_line + line  # A cut line must not spoil the next.
                while line:
                    written = os.write(self._file, line)
                    self._mid_line, line = line[written - 1 : written] != b"\n", line[written:]
                self._failing = False
            except OSError as error:
                if not self._failing:
                    log.warning("cannot write the request log: %s", error.strerror)
                self._failing = True
        os.close(self._file)


def _ends_mid_line(path: str) -> bool:
    if not os.path.isfile(path):  # A pipe has no end to look at.
        return False
    with suppress(OSError), open(path, "rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read(1) != b"\n"
    return False
