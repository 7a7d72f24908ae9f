import json

import pytest

from loadgen.cli import main
from loadgen.engine.options import load_step_time
from loadgen.engine.timing import StepTime

TERMS = {"base_ms": 5, "ms_per_prefill_token": 1, "ms_per_decode_seq": 2, "ms_per_kv_token": 0}


def test_other_keys_in_a_step_time_file_are_ignored(tmp_path):
    (tmp_path / "step.json").write_text(json.dumps(TERMS | {"hardware": "any"}), "utf-8-sig")
    assert load_step_time(tmp_path / "step.json") == StepTime(5, 1, 2, 0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{", "line 1: not JSON"),
        ("[]", "base_ms is missing"),
        (json.dumps(TERMS | {"ms_per_kv_token": -1}), "ms_per_kv_token must be a number"),
        (json.dumps(dict.fromkeys(TERMS, 0)), "every term is 0"),
    ],
)
def test_a_wrong_step_time_file_is_explained(tmp_path, capsys, content, message):
    (tmp_path / "step.json").write_text(content)
    assert main(["engine", "--port", "0", "--step-time", str(tmp_path / "step.json")]) == 2
    assert message in capsys.readouterr().err
