"""Files of earlier releases open whole.

Each folder is named for a commit. Its gateway and load generator wrote the state, the log and the
result in front of a simulated engine, and `as_read.json` is what that commit read from the folder.
"""

import argparse
import json
from dataclasses import asdict
from pathlib import Path

import pytest

from gateway.config import sources
from gateway.config.resolve import resolve
from gateway.estimation.output import extract
from gateway.estimation.output.state import read_state
from gateway.traces import read_trace
from loadgen.results import summarize
from loadgen.results.file import read_result

QUESTIONS = ("Is it raining? Yes or no.", "Write an essay on rain.")


@pytest.fixture(params=["aea0d6c", "1a8f013"])
def as_read(request, monkeypatch):
    monkeypatch.chdir(Path(__file__).parent / request.param)
    return json.loads(Path("as_read.json").read_text())


def part(found, known):
    """`found` without the keys that have been added since `known` was written."""
    if isinstance(known, dict):
        return {key: part(found[key], value) for key, value in known.items()}
    if isinstance(known, list):
        return [part(*pair) for pair in zip(found, known, strict=True)]
    return found


def test_settings_and_keys(as_read):
    parser, environ = argparse.ArgumentParser(), {"ENGINE_KEY": "key"}
    sources.add_arguments(parser)
    settings = sources.load_settings(parser.parse_args(["--config=settings.yaml"]), environ)
    assert part(settings.model_dump(mode="json"), as_read["settings"]) == as_read["settings"]
    keys = {key: asdict(rights) for key, rights in resolve(settings, environ).keys.items()}
    assert part(keys, as_read["keys"]) == as_read["keys"]


def test_predictor_state(as_read):
    found = {}
    for name, predictor in read_state(Path("predictor.jsonl.gz")).items():
        forecasts = (
            predictor.predict(extract(system="", text=each, prompt_tokens=6)) for each in QUESTIONS
        )
        intervals = [[each.low, each.median, each.high] for each in forecasts]
        found[name] = {"answers": predictor.answers, "forecasts": intervals}
    assert found == as_read["predictors"]


def test_request_log(as_read):
    found = [asdict(each) for each in read_trace(Path("requests.jsonl")).requests]
    assert part(found, as_read["requests"]) == as_read["requests"]


@pytest.mark.usefixtures("as_read")
def test_result_file():
    result, written = read_result(Path("result.json")), json.loads(Path("result.json").read_text())
    del written["format"], written["version"]
    assert part(asdict(result) | summarize(result), written) == written
