"""Three engines, Redis and two replicas, and the ways in which they fail."""

import asyncio
import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import yaml

from benchmarks.faults.traffic import TENANTS
from loadgen import processes
from loadgen.processes import Server


class Site:
    def __init__(self, stack: ExitStack, folder: Path) -> None:
        self._start, self._folder = stack.enter_context, folder
        self.engines = [self.start_engine() for _ in range(3)]
        self.redis = self.start_redis()
        self.logs = [folder / f"requests-{number}.jsonl" for number in range(2)]
        (folder / "keys").write_text("".join(f"{each} name={each}\n" for each in TENANTS))
        self._write_settings(weight=1)
        urls, config = [each.url for each in self.engines], f"--config={folder}/settings.yaml"
        self.replicas = [
            self._start(processes.gateway(urls, config, f"--request-log={log}", *flags))
            for log, flags in zip(self.logs, ([f"--batch-dir={folder}/batches"], []), strict=True)
        ]

    def start_engine(self, port: int | None = None) -> Server:
        command = [sys.executable, "-m", "benchmarks.faults.engine", "{port}"]
        return self._start(processes.server(command, port=port))

    def start_redis(self, port: int | None = None) -> Server:
        return self._start(processes.redis(self._folder, port=port))

    def _write_settings(self, weight: int) -> None:
        settings = {
            "redis": f"redis://127.0.0.1:{self.redis.port}",
            "api_keys_file": "keys",
            "tenant_weights": {TENANTS[0]: weight},
            "resume_streams": True,
            "ttft_goal_s": 2,
            "tpot_goal_s": 0.12,
            "predictor": {"ignore_max_tokens": True},
            "timeouts": {"silence_s": 10},  # Shorter than a fault, so that requests move.
        }
        (new := self._folder / "new").write_text(yaml.safe_dump(settings))
        new.replace(self._folder / "settings.yaml")

    async def reload(self, seconds: int) -> None:
        for left_s in reversed(range(seconds)):
            self._write_settings(weight=1 + left_s % 3)
            for each in self.replicas:
                each.process.send_signal(signal.SIGHUP)
            await asyncio.sleep(1)


async def kill(server: Server, start: Callable[[int], Server], seconds: int) -> Server:
    server.process.kill()
    await asyncio.sleep(seconds)
    return await asyncio.to_thread(start, server.port)


async def trouble(server: Server, begin: int, end: int, seconds: int) -> None:
    server.process.send_signal(begin)
    await asyncio.sleep(seconds)
    server.process.send_signal(end)
