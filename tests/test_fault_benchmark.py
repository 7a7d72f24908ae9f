"""The benchmark of faults must see a lost or doubled answer, or its zeros would mean nothing."""

from collections import Counter
from types import SimpleNamespace

import orjson
import pytest

from benchmarks.faults.__main__ import audit, report_throughput
from benchmarks.faults.traffic import HUNG_UP, LOST, WHOLE, WRONG, judge_stream

DONE, ERROR = b"[DONE]", b'{"error": {"code": "stream_broken"}}'
WORD = b'{"id": "a", "choices": [{"delta": {"content": " word"}}]}'


@pytest.mark.parametrize(
    ("events", "ending"),
    [
        ([WORD, WORD, DONE], WHOLE),
        ([WORD, ERROR], "error stream_broken"),
        ([], LOST),
        ([WORD, WORD], LOST),
        ([WORD, DONE], LOST),
        ([WORD, WORD, WORD, DONE], WRONG),
        ([WORD, WORD, DONE, DONE], WRONG),
        ([WORD, WORD.replace(b'"a"', b'"b"'), DONE], WRONG),
    ],
)
def test_a_stream_of_two_tokens_is_judged(events, ending):
    assert judge_stream(events, 2) == ending


@pytest.mark.parametrize(
    ("ending", "outcomes", "agree"),
    [
        (WHOLE, ["completed"], True),
        (HUNG_UP, [], True),
        (WHOLE, [], False),
        (WHOLE, ["completed", "completed"], False),
        ("error engine_error", ["completed"], False),
        (LOST, ["cancelled"], False),
    ],
)
def test_the_log_must_agree_with_the_client(tmp_path, ending, outcomes, agree):
    log = tmp_path / "log"
    log.write_bytes(b"\n".join(orjson.dumps({"id": "a", "outcome": each}) for each in outcomes))
    traffic = SimpleNamespace(endings={"a": ending}, line_endings=Counter())
    assert (not list(audit(traffic, [log]))) == agree


@pytest.mark.parametrize(("later_tokens", "back"), [(85, True), (75, False)])
def test_batches_that_stay_slow_count_against_throughput(later_tokens, back):
    batches = [100] * 100 + [later_tokens] * 100
    traffic = SimpleNamespace(chat_tokens=[100] * 200, batch_tokens=batches)
    assert (not report_throughput(traffic, {"fault": (80, 100)})) == back
