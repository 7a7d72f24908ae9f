import time

import pytest

from gateway.batches import attempt, objects, run, runner
from tests.support.batches import User


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(attempt, "FIRST_PAUSE_S", 0.01)
    monkeypatch.setattr(run, "DISK_RETRY_S", 0.01)
    monkeypatch.setattr(runner, "SWEEP_S", 0.02)


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "batches"


@pytest.fixture
def start(rig, folder):
    """An engine, a gateway with a batch folder, and a user."""

    async def start(script=None, **settings):
        engine, gateway = await rig.pair(script, batch_dir=folder, **settings)
        return engine, gateway, await rig.enter_async_context(User(gateway))

    return start


@pytest.fixture
def clock(monkeypatch):
    """Set `hours` to move the batches' calendar on."""

    class Clock:
        hours = 0

    monkeypatch.setattr(objects, "now", lambda: int(time.time() + 3600 * Clock.hours))
    return Clock
