import json
import signal
import subprocess
import sys
import time
from urllib.request import urlopen

import pytest

from loadgen import processes
from loadgen.cli import main


@pytest.fixture(scope="module")
def url():
    with processes.engine("--speed", 2000, "--max-context", 1024) as server:
        yield server.url


def test_a_run_fits_the_context_and_writes_its_result(url, capsys):
    assert main(["run", "--url", url, "--requests", "20", "--seed", "3", "--json", "-"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert (document["requests"], document["completed"], document["settings"]["seed"]) == (
        20,
        20,
        3,
    )
    for record in document["records"]:
        assert record["usage_output_tokens"] == record["output_tokens"]


def test_a_run_in_which_nothing_completes_fails_and_says_why(url, capsys):
    assert main(["run", "--url", url, "--requests", "2", "--model", "other"]) == 1
    assert "`other` does not exist" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("address", "message"), [("127.0.0.1", "must look like"), ("{url}/else", "lists no model")]
)
def test_a_wrong_url_is_explained(url, capsys, address, message):
    assert main(["run", "--url", address.format(url=url)]) == 2
    assert message in capsys.readouterr().err


def test_ctrl_c_keeps_the_results_so_far(tmp_path):
    with processes.engine("--speed", 0.001) as server:
        flags = ["--url", server.url, "--requests", "5", "--json", tmp_path / "out.json"]
        with subprocess.Popen([sys.executable, "-m", "loadgen", "run", *flags]) as run:
            while b'running{engine="0",model_name="simulated"} 0' in metrics(server):
                assert run.poll() is None
                time.sleep(0.02)
            run.send_signal(signal.SIGINT)
    document = json.loads((tmp_path / "out.json").read_text())
    assert (run.returncode, document["interrupted"]) == (130, True)
    assert document["errors"] == {"interrupted": 5}


def metrics(server):
    with urlopen(f"{server.url}/metrics") as page:
        return page.read()
