"""`sortedf predictor`: score the output predictor on a log, or warm it from one."""

import argparse
import math
import sys
from dataclasses import asdict
from pathlib import Path

from gateway.errors import UserError
from gateway.estimation.output.predictor import Predictor
from gateway.estimation.output.scoring import Score, features_of, replay, score
from gateway.estimation.output.state import (
    ANY_MODEL,
    LONGEST_NAME,
    MOST_MODELS,
    read_state,
    save_state,
)
from gateway.files.writing import STDOUT, add_json_argument, check_writable, write_json
from gateway.traces.answers import AnswerLog
from gateway.traces.options import add_read_arguments, read_options

_LOG_HELP = "a log or trace in any format that sortedf-load inspect reads"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(metavar="ACTION", required=True)

    def add_action(name: str, summary: str) -> argparse.ArgumentParser:
        action = actions.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        log = action.add_mutually_exclusive_group(required=True)
        log.add_argument("log", nargs="?", type=Path, metavar="LOG", help=_LOG_HELP)
        log.add_argument(
            "--trace", type=Path, metavar="FILE", help="the same, as other commands say it"
        )
        add_read_arguments(action)
        action.set_defaults(action=name)
        return action

    add_json_argument(
        add_action("score", "predict each row from earlier ones; score the second half")
    )
    warm = add_action("warm", "learn from every row, and save the state for the gateway")
    warm.add_argument(
        "--state", type=Path, required=True, metavar="FILE", help="the state to create or add to"
    )
    warm.add_argument(
        "--model", metavar="NAME", help="teach only the model that clients call NAME (default: all)"
    )


def run(args: argparse.Namespace) -> int:
    path = args.log or args.trace
    log = AnswerLog(path, read_options(args))
    if args.action == "score":
        check_writable(args.json, path)
        _score(log, args.json)
    else:
        _warm(log, args.state, args.model)
    for note in log.notes:
        print(f"note: {note}", file=sys.stderr)
    return 0


def _score(log: AnswerLog, destination: str | None) -> None:
    trials = replay(log)
    result = score(trials[len(trials) // 2 :])
    if destination:
        counts = {"version": 1, "rows": len(trials), "skipped": log.skipped}
        write_json(destination, counts | asdict(result))
    if destination != STDOUT:
        print(_report(len(trials), result))


def _report(rows: int, result: Score) -> str:
    tau = "none: lengths or predictions are all equal"
    if result.tau is not None:
        tau = f"{result.tau:.3f} (0 is a random order, 1 the true one)"
    return (
        f"Rows           {rows:,}, the last {result.scored:,} scored\n"
        f"Kendall's tau  {tau}\n"
        f"Coverage       {result.coverage:.1%} (the aim is 80%)\n"
        f"Width          {result.width:.2f} (high is {math.exp(result.width):.1f} times low)\n"
        f"Cost           {result.predict_us:.0f} us to predict, {result.learn_us:.0f} us to learn"
    )


def _warm(log: AnswerLog, path: Path, model: str | None) -> None:
    if model is not None and not (0 < len(model) <= LONGEST_NAME and model.isprintable()):
        raise UserError(f"--model needs 1 to {LONGEST_NAME:,} printable characters")
    predictors = read_state(path)
    check_writable(path)
    name = model or ANY_MODEL
    if name not in predictors:
        if len(predictors) >= MOST_MODELS:
            raise UserError(f"{path} is full: it holds {MOST_MODELS} models")
        predictors[name] = predictors.get(ANY_MODEL, Predictor()).copy()
    # A model with a state of its own never looks at ANY_MODEL again, so it is taught as well.
    pupils = [model] if model else list(predictors)
    rows = 0
    for answer in log:
        if log.has_only_limits:
            raise UserError("the log has max_tokens but no answers; warm from a log of responses")
        rows += 1
        features = features_of(answer)
        for pupil in pupils:
            predictors[pupil].learn(features, answer.output_tokens, answer.truncated)
    save_state(path, predictors)
    names = ["any new model" if pupil == ANY_MODEL else repr(pupil) for pupil in pupils]
    print(f"Learned {rows:,} answers for {', '.join(names)}.")
    print(f"Set predictor.state_file to {str(path)!r} and start the gateway.")
