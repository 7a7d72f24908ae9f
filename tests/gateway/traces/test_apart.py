import subprocess
import sys

import pytest

from gateway.estimation.output import log, scoring
from gateway.traces import answers

LIST_MODULES = """
import sys
from gateway.cli import main
try:
    main([sys.argv[1], "--help"])
except SystemExit:
    print(*sys.modules, file=sys.stderr)
"""


@pytest.mark.parametrize(
    ("command", "reads_traces"), [("serve", False), ("check", False), ("predictor", True)]
)
def test_only_the_command_that_reads_traces_loads_their_reader(command, reads_traces):
    done = subprocess.run(
        [sys.executable, "-c", LIST_MODULES, command], capture_output=True, text=True, check=True
    )
    loaded = done.stderr.split()
    assert f"gateway.commands.{command}" in loaded
    assert ("gateway.traces" in loaded) == reads_traces


def test_the_reader_of_answers_is_still_at_its_released_path():
    assert log.AnswerLog is answers.AnswerLog
    assert log.Answer is scoring.Answer
