"""Servers as child processes on free loopback ports, which never outlive their block."""

import asyncio
import http.client
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from gateway.errors import UserError

_HOST = "127.0.0.1"
_GRACE_S = 3.0
_POLL_S = 0.02
_SHOWN_LOG_CHARS = 2000


@dataclass(frozen=True)
class Server:
    port: int
    process: subprocess.Popen[bytes]
    log_file: IO[bytes]

    @property
    def url(self) -> str:
        return f"http://{_HOST}:{self.port}"

    def log(self) -> str:
        """All that it has written to standard output and standard error."""
        return Path(self.log_file.name).read_text(errors="replace")


def engine(*flags: object, port: int | None = None) -> AbstractContextManager[Server]:
    """`sortedf-load engine` with these flags."""
    return server([*_module("loadgen"), "engine", "--port", "{port}", *flags], port=port)


def gateway(
    backends: str | Sequence[str],
    *flags: object,
    ready_path: str = "/ready",
    env: Mapping[str, str] | None = None,
    port: int | None = None,
) -> AbstractContextManager[Server]:
    """`sortedf serve` in front of one or several URLs."""
    urls = [backends] if isinstance(backends, str) else backends
    command = [*_module("gateway"), "serve", "--port", "{port}", *flags]
    return server([*command, *(f"--backend={url}" for url in urls)], ready_path, env=env, port=port)


def redis(
    folder: object, *flags: object, port: int | None = None
) -> AbstractContextManager[Server]:
    """A `redis-server` that saves nothing, and loads nothing if `folder` is empty."""
    command = ["redis-server", "--bind", _HOST, "--port", "{port}", "--save", "", "--dir", folder]
    return server([*command, *flags], None, port=port)


@contextmanager
def server(
    command: Sequence[object],
    ready_path: str | None = "/health",
    *,
    env: Mapping[str, str] | None = None,
    port: int | None = None,
    timeout_s: float = 60.0,
) -> Iterator[Server]:
    """Start a command, and wait until `ready_path` answers 200 or, with None, the port is open.

    `{port}` in the command or in `env` stands for the port. The child gets this process's
    environment without its SORTEDF_* variables, plus `env`.
    """
    port = port or free_port()
    words = [str(each).replace("{port}", str(port)) for each in command]
    variables = {k: v for k, v in os.environ.items() if not k.upper().startswith("SORTEDF_")}
    variables |= {k: v.replace("{port}", str(port)) for k, v in (env or {}).items()}
    with _signals_unwind(), tempfile.NamedTemporaryFile("ab", prefix="sortedf-") as log_file:
        try:
            # In a session of its own it misses Ctrl-C, and its own children can be found.
            process = subprocess.Popen(
                words,
                env=variables,
                stdin=subprocess.DEVNULL,
                stdout=log_file,
                stderr=log_file,
                start_new_session=True,
            )
        except OSError as error:
            raise UserError(f"cannot start {words[0]}: {error.strerror}") from None
        try:
            started = Server(port, process, log_file.file)
            deadline_s = time.monotonic() + timeout_s
            while not _answers(port, ready_path):
                if process.poll() is not None or time.monotonic() > deadline_s:
                    log = started.log()[-_SHOWN_LOG_CHARS:]
                    raise UserError(f"`{' '.join(words)}` did not become ready:\n{log}")
                time.sleep(_POLL_S)
            yield started
        finally:
            _stop(process)


def free_port() -> int:
    with socket.create_server((_HOST, 0)) as listener:
        return int(listener.getsockname()[1])


def _module(name: str) -> list[str]:
    # Without -P, a folder called `gateway` where the user stands would be run instead.
    return [sys.executable, "-P", "-m", name]


def _answers(port: int, path: str | None) -> bool:
    connection = http.client.HTTPConnection(_HOST, port, timeout=2)
    try:
        connection.connect()
        if path is None:
            return True
        connection.request("GET", path)
        return connection.getresponse().status == 200
    except (OSError, http.client.HTTPException):
        return False
    finally:
        connection.close()


def _stop(process: subprocess.Popen[bytes]) -> None:
    try:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE_S)
    finally:  # A second Ctrl-C only cuts the grace short.
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextmanager
def _signals_unwind() -> Iterator[None]:
    """Make the signals that would end this process at once leave through `finally` instead."""
    numbers = []
    if threading.current_thread() is threading.main_thread():
        fatal = (signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
        numbers = [each for each in fatal if signal.getsignal(each) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, _exit)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _exit(number: int, frame: object) -> None:
    try:
        loop = asyncio.get_running_loop()
    except RuntimeError:
        raise SystemExit(128 + number) from None
    # Raised here, inside a socket's callback, uvloop would take it for that socket's error.
    loop.call_soon_threadsafe(sys.exit, 128 + number)
