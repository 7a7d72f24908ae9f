import base64
import gzip
import json
import os
from pathlib import Path

import numpy as np
import pytest

from gateway.errors import UserError
from gateway.estimation.output import Predictor, extract, load_state, save_state, snapshot
from gateway.estimation.output.words import SLOTS

FIXTURE = Path(__file__).parent / "fixtures" / "state_v1.jsonl.gz"
QUESTIONS = [
    (extract(system="Be kind.", text="Is it raining? Yes or no.", prompt_tokens=20), 4),
    (extract(system="Be kind.", text="Write an essay on 雨.", prompt_tokens=20), 600),
    (extract(system="", text="", prompt_tokens=3000, max_tokens=512, traits=("tools",)), 40),
    (extract(system="", text="Go on", prompt_tokens=300, turns=2, hint_tokens=400), 200),
]


def trained():
    predictor = Predictor()
    for features, length in QUESTIONS * 60:
        predictor.learn(features, length + predictor.answers % 3 * length // 4)
    return predictor


def forecasts(predictor):
    return [predictor.predict(features) for features, _ in QUESTIONS]


def test_the_version_1_fixture_gives_the_forecasts_it_was_saved_with():
    loaded = forecasts(load_state(FIXTURE)["*"])
    assert [(each.low, each.median, each.high, round(each.mean)) for each in loaded] == [
        (4, 5, 6, 5),
        (557, 750, 901, 749),
        (40, 50, 60, 50),
        (199, 250, 303, 254),
    ]


def test_a_saved_snapshot_goes_on_exactly_as_the_original_did_and_holds_no_text(tmp_path):
    original, twin = trained(), trained()
    frozen = snapshot({"模型": original})
    original.learn(QUESTIONS[0][0], 9000)
    save_state(tmp_path / "state", frozen)
    loaded = load_state(tmp_path / "state")["模型"]
    for predictor in (loaded, twin):
        predictor.learn(QUESTIONS[1][0], 77)
    assert forecasts(loaded) == forecasts(twin)
    assert os.listdir(tmp_path) == ["state"]
    content = gzip.decompress((tmp_path / "state").read_bytes())
    assert b"raining" not in content
    assert b"Be kind" not in content


def test_a_missing_file_is_a_quiet_cold_start(tmp_path, caplog):
    assert load_state(tmp_path / "state") == {}
    assert not caplog.text


def edited(header=(), **fields):
    first, model = map(json.loads, gzip.decompress(FIXTURE.read_bytes()).splitlines())
    lines = (first | dict(header), model | fields)
    return gzip.compress("\n".join(map(json.dumps, lines)).encode(), 1)


def table(value, size=SLOTS):
    return base64.b64encode(np.full(size, value, "<f4").tobytes()).decode()


def population(scale=1, deciles=(-1, 0, 1)):
    return [[0, [scale, 1, 1, 0, 0, deciles, [1] * 4, [0] * 5, [0] * 5]]]


DAMAGE = {
    "empty": lambda: b"",
    "text": lambda: b"hello",
    "cut": lambda: FIXTURE.read_bytes()[:-3],
    "checksum": lambda: FIXTURE.read_bytes()[:-8] + bytes(4) + FIXTURE.read_bytes()[-4:],
    "newer": lambda: edited({"version": 2}),
    "foreign": lambda: gzip.compress(b"[1]\n"),
    "huge line": lambda: edited(word_weights="A" * 9_000_000),
    "NaN word": lambda: edited(word_weights=table(np.nan)),
    "negative variance": lambda: edited(word_variances=table(-1)),
    "short table": lambda: edited(word_weights=table(0, 10)),
    "NaN cell": lambda: edited(cells=[[1, [1, "nan", 1, 1]]]),
    "short cell": lambda: edited(cells=[[1, [1, 1]]]),
    "many cells": lambda: edited(cells=[[1, [1, 1, 1, 1]]] * 10_000),
    "zero scale": lambda: edited(populations=population(scale=0)),
    "crossed deciles": lambda: edited(populations=population(deciles=(1, 0, -1))),
}


def test_an_edit_that_does_no_damage_loads(tmp_path):
    (tmp_path / "state").write_bytes(edited(populations=population(), word_weights=table(0)))
    assert list(load_state(tmp_path / "state")) == ["*"]


@pytest.mark.parametrize("kind", DAMAGE)
def test_an_unusable_file_warns_starts_cold_and_is_kept(tmp_path, caplog, kind):
    path, content = tmp_path / "state", DAMAGE[kind]()
    path.write_bytes(content)
    (tmp_path / "state.unusable-1").write_text("from before")
    assert load_state(path) == {}
    assert [record.levelname for record in caplog.records] == ["WARNING"]
    assert "state.unusable-2" in caplog.text
    save_state(path, {})
    assert (tmp_path / "state.unusable-2").read_bytes() == content
    assert (tmp_path / "state.unusable-1").read_text() == "from before"


def test_a_folder_is_refused_and_stays(tmp_path):
    with pytest.raises(UserError, match="not a file"):
        load_state(tmp_path)
    assert tmp_path.is_dir()


def test_a_failed_save_leaves_the_old_state_and_no_litter(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "state").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(UserError, match="No space left"):
        save_state(tmp_path / "state", {"m": Predictor()})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
