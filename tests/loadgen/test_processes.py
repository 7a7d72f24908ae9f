import signal
import subprocess
import sys
import time

import psutil
import pytest

from gateway.errors import UserError
from loadgen import processes

# Starts a child of its own, prints that child's id and its environment, then listens.
PARENT = """
import os, socket, subprocess, sys, time
child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"])
print(child.pid, sorted(k for k in os.environ if k.startswith("SORTEDF_")), flush=True)
listener = socket.create_server(("127.0.0.1", {port}))
time.sleep(60)
"""
OWNER = """
import sys, time
from loadgen import processes
with processes.server([sys.executable, "-c", sys.argv[1]], None) as server:
    print(server.process.pid, flush=True)
    time.sleep(60)
"""
# The signal lands while uvloop is in a protocol's callback.
BUSY_OWNER = """
import asyncio, signal, socket, sys, uvloop
from loadgen import processes
class Reader(asyncio.Protocol):
    def data_received(self, data):
        signal.raise_signal(signal.SIGTERM)
async def main():
    ours, theirs = socket.socketpair()
    await asyncio.get_running_loop().create_connection(Reader, sock=ours)
    theirs.send(b"x")
    await asyncio.sleep(5)
with processes.server([sys.executable, "-c", sys.argv[1]], None):
    uvloop.run(main())
"""


def wait_until_gone(pid):
    deadline = time.monotonic() + 20
    try:
        while psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
            assert time.monotonic() < deadline
            time.sleep(0.01)
    except psutil.NoSuchProcess:
        pass


def test_a_server_gets_only_the_given_settings_and_its_children_end_with_it(monkeypatch):
    monkeypatch.setenv("SORTEDF_POLICY", "fcfs")
    with processes.server([sys.executable, "-c", PARENT], None, env={"SORTEDF_X": "1"}) as server:
        child, variables = server.log().split()
    assert variables == "['SORTEDF_X']"
    assert server.process.poll() is not None
    wait_until_gone(int(child))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_the_owner_leaves_nothing_running(number):
    command = [sys.executable, "-c", OWNER, PARENT]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as owner:
        pid = int(owner.stdout.readline())
        owner.send_signal(number)
    wait_until_gone(pid)


def test_sigterm_ends_an_owner_that_is_reading():
    assert subprocess.run([sys.executable, "-c", BUSY_OWNER, PARENT]).returncode == 143


def test_a_server_that_dies_shows_its_output():
    with pytest.raises(UserError, match="expected a number"), processes.engine("--speed", "x"):
        pass
