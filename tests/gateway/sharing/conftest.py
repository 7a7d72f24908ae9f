import shutil
from contextlib import ExitStack

import pytest
from redis import Redis

from loadgen import processes
from tests.support.waiting import PATIENCE_S


class RedisServer(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.port = processes.free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        self._folder = folder

    def start(self, *flags):
        started = processes.redis(self._folder, *flags, port=self.port)
        self.process = self.enter_context(started).process
        self.client = self.enter_context(Redis.from_url(self.url))


@pytest.fixture
def redis(tmp_path, monkeypatch):
    """Started, and ended by `close`."""
    # A pause of this process must not look like an outage.
    monkeypatch.setattr("gateway.sharing.store._TIMEOUT_S", PATIENCE_S)
    if not shutil.which("redis-server"):
        pytest.skip("redis-server is not installed")
    with RedisServer(tmp_path) as server:
        server.start()
        yield server
