import re

import psutil

from loadgen.cli import main


def test_the_demo_completes_on_both_sides_and_leaves_nothing_running(capsys, monkeypatch):
    monkeypatch.setenv("SORTEDF_POLICY", "no-such-policy")
    before = set(psutil.Process().children(recursive=True))
    assert main(["demo", "--requests", "2"]) == 0
    shown = capsys.readouterr().out
    assert re.search(r"Completed +2 +2.*agents.*Completed +2 +2", shown, re.DOTALL)
    assert re.search(r"flex work.*background: completed +2 +2", shown, re.DOTALL)
    assert "Simulated engine, lengths hidden" in shown
    assert set(psutil.Process().children(recursive=True)) <= before
