import shutil
from contextlib import ExitStack

import pytest
from redis import Redis

from loadgen import processes


class RedisServer(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.port = processes.free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        self._folder = folder

    def start(self, *flags):
        command = ["redis-server", "--bind", "127.0.0.1", "--save", "", "--dir", self._folder]
        started = processes.server([*command, "--port", "{port}", *flags], None, port=self.port)
        self.process = self.enter_context(started).process
        self.client = self.enter_context(Redis.from_url(self.url))


@pytest.fixture
def redis(tmp_path):
    """Started, and ended by `close`."""
    if not shutil.which("redis-server"):
        pytest.skip("redis-server is not installed")
    with RedisServer(tmp_path) as server:
        server.start()
        yield server
