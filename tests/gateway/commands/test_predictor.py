import json

import pytest

from gateway.cli import main
from gateway.dialects import read_prompt
from gateway.dialects.chat import CHAT
from gateway.estimation.output import extract, load_state

LENGTHS = {"Yes or no?": 3, "Write an essay.": 700}


def body(text):
    return {"messages": [{"role": "user", "content": text}]}


@pytest.fixture
def log(tmp_path):
    rows = [
        body(text) | {"output_tokens": length, "prompt_tokens": 9, "model": f"writer-{length}"}
        for text, length in [*LENGTHS.items()] * 100
    ]
    path = tmp_path / "log.jsonl"
    path.write_text("\n".join(map(json.dumps, rows)) + "\nshutting down\n")
    return path


def sortedf_predictor(*arguments):
    return main(["predictor", *map(str, arguments)])


def test_score_as_json_keeps_standard_output_clean(log, capsys):
    assert sortedf_predictor("score", log, "--json", "-") == 0
    printed = capsys.readouterr()
    result = json.loads(printed.out)
    assert (result["rows"], result["scored"], result["skipped"]) == (200, 100, 1)
    assert result["tau"] > 0.7
    assert "1 row without a whole JSON object (line 201)" in printed.err


def test_score_prints_what_it_writes(log, tmp_path, capsys):
    assert sortedf_predictor("score", log, "--json", tmp_path / "score.json") == 0
    tau = json.loads((tmp_path / "score.json").read_text())["tau"]
    assert f"Kendall's tau  {tau:.3f}" in capsys.readouterr().out


def test_one_row_can_be_scored(log, capsys):
    log.write_text('{"prompt": "hi", "output_tokens": 100}')
    assert sortedf_predictor("score", "--trace", log) == 0
    assert "tau  none" in capsys.readouterr().out


def test_a_warmed_state_serves_any_model_whoever_wrote_the_answers(log, tmp_path):
    assert sortedf_predictor("warm", log, "--state", tmp_path / "state") == 0
    predictors = load_state(tmp_path / "state")
    assert list(predictors) == ["*"]
    for text, length in LENGTHS.items():
        traits = read_prompt(CHAT, body(text)).traits
        features = extract(system="", text=text, prompt_tokens=9, traits=traits)
        assert predictors["*"].predict(features).median == pytest.approx(length, rel=0.2)


def test_warming_adds_to_the_named_model_or_else_to_all(log, tmp_path):
    def answers_after(*flags):
        assert sortedf_predictor("warm", log, "--state", tmp_path / "state", *flags) == 0
        return {name: each.answers for name, each in load_state(tmp_path / "state").items()}

    assert answers_after() == {"*": 200}
    assert answers_after("--model", "llama") == {"*": 200, "llama": 400}
    assert answers_after() == {"*": 400, "llama": 600}


def test_a_bad_row_leaves_the_state_as_it_was(log, tmp_path):
    sortedf_predictor("warm", log, "--state", tmp_path / "state")
    before = (tmp_path / "state").read_bytes()
    log.write_text(log.read_text() + '{"prompt": "x", "output_tokens": -5}\n')
    assert sortedf_predictor("warm", log, "--state", tmp_path / "state") == 2
    assert (tmp_path / "state").read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("warm log.jsonl --state log.jsonl", "not a usable predictor state"),
        ("warm absent.jsonl --state no/state", "cannot write no/state"),
        ("warm log.jsonl --state state --model=", "--model needs"),
        ("score log.jsonl --json ./log.jsonl", "also the input"),
        ("score absent.jsonl --json .", "cannot write"),
        ("score absent.jsonl", "cannot read absent.jsonl"),
    ],
)
def test_a_wrong_path_or_flag_changes_nothing(log, monkeypatch, capsys, arguments, cause):
    before = log.read_bytes()
    monkeypatch.chdir(log.parent)
    assert sortedf_predictor(*arguments.split()) == 2
    assert cause in capsys.readouterr().err
    assert [path.read_bytes() for path in log.parent.iterdir()] == [before]
