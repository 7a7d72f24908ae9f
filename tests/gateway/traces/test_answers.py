import json

import pytest

from gateway.cli import main
from gateway.errors import UserError
from gateway.traces.answers import AnswerLog

ROW = {"prompt": "Tell me a story.", "output_tokens": 30}


def log_of(tmp_path, *rows):
    path = tmp_path / "log.jsonl"
    path.write_text("\n".join(row if isinstance(row, str) else json.dumps(row) for row in rows))
    return AnswerLog(path)


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({}, (4, 30, False)),
        ({"prompt_tokens": 9.0, "output_tokens": "31", "model": 5}, (9, 31, False)),
        ({"prompt": [5, 6, 7]}, (3, 30, False)),
        (
            {"output_tokens": None, "usage": {"prompt_tokens": 8, "completion_tokens": 3}},
            (8, 3, False),
        ),
        ({"finish_reason": "length"}, (4, 30, True)),
        ({"choices": [{"finish_reason": "length"}]}, (4, 30, True)),
        ({"max_tokens": 30}, (4, 30, True)),
        ({"max_tokens": 30, "finish_reason": "stop"}, (4, 30, False)),
        ({"n": 3}, (4, 10, False)),
        ({"prompt": ["a", "b"], "prompt_tokens": 8}, (4, 15, False)),
        ({"prompt": "half an emoji \ud83d"}, (4, 30, False)),
    ],
)
def test_lengths_and_truncation_are_read(tmp_path, fields, expected):
    (answer,) = log_of(tmp_path, ROW | fields)
    assert (answer.prompt_tokens, answer.output_tokens, answer.truncated) == expected


def test_the_request_log_gives_its_completed_rows_and_the_rest_are_counted(tmp_path):
    row = {"route": "/v1/messages", "prompt_tokens": 70, "output_tokens": 5, "outcome": "completed"}
    log = log_of(
        tmp_path,
        "INFO listening",
        row,
        row | {"outcome": "cancelled"},
        "",
        ROW | {"finish_reason": "abort"},
        row | {"output_tokens": None},
        '{"route": "/v1/mess',
    )
    (answer,) = log
    assert (answer.prompt_tokens, answer.output_tokens) == (70, 5)
    assert answer.prompt.traits == ("/v1/messages",)
    assert log.skipped == 5


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ('{"prompt": ', "not valid JSON"),
        ('{"a":' * 100_000, "not valid JSON"),
        (ROW | {"messages": "hello"}, "messages is not a list"),
        *(
            (ROW | {"output_tokens": bad}, "the output length")
            for bad in (-1, 2.5, True, "x", 1e99)
        ),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_bad_row_is_refused_by_its_line(tmp_path, row, cause):
    with pytest.raises(UserError, match=f"log.jsonl, line 2: .*{cause}"):
        list(log_of(tmp_path, ROW, row, ROW))


def test_a_file_with_no_usable_rows_is_refused(tmp_path):
    with pytest.raises(UserError, match=r"no usable requests; .*1 row with 0 output tokens"):
        list(log_of(tmp_path, ROW | {"output_tokens": 0}))


@pytest.mark.parametrize(
    "content",
    [
        "prompt,output_tokens\nTell me a story.,30",
        json.dumps([ROW], indent=1),
        "timestamp,input_length,output_length\n5,4,30",  # Its times have no known unit.
        json.dumps({"request": ROW | {"output_tokens": None}, "usage": {"output_tokens": 30}}),
    ],
)
def test_any_trace_serves(tmp_path, content):
    (answer,) = log_of(tmp_path, content)
    assert (answer.prompt_tokens, answer.output_tokens) == (4, 30)


def test_limits_can_be_scored_but_are_not_learned_as_answers(tmp_path):
    log_of(tmp_path, *[{"body": {"prompt": "Tell me a story.", "max_tokens": 50}}] * 2)
    log, state = str(tmp_path / "log.jsonl"), tmp_path / "state"
    assert main(["predictor", "score", log]) == 0
    assert (main(["predictor", "warm", log, "--state", str(state)]), state.exists()) == (2, False)
