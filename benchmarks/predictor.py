"""The output predictor: ranking and calibration, cold bursts, drift, and cost."""

import argparse
import csv
import random
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import numpy as np

from gateway.dialects.completions import COMPLETIONS
from gateway.dialects.prompt import Prompt
from gateway.estimation.output import Predictor, extract
from gateway.estimation.output.scoring import Answer, Trial, features_of, replay, score
from gateway.traces.answers import AnswerLog

_BURST, _BURSTS = 400, 5
_BUDGET_TOKENS, _IN_FLIGHT = 16_492, 64
_FILLER = [f"word{number}" for number in range(500)]
_TRACES = {
    "80/20 mix": "workloads/mix_80_20_seed0.csv",
    "Azure conv": "traces/splitwise_conv.csv",
    "Azure code": "traces/splitwise_code.csv",
}


def _answer(prompt_tokens: int, output_tokens: int, text: str = "") -> Answer:
    prompt = Prompt(COMPLETIONS, None, False, last_user=text)
    return Answer(prompt, prompt_tokens, output_tokens, False)


def _read_trace(path: Path) -> list[Answer]:
    with path.open() as file:
        return [
            _answer(int(row["num_prefill_tokens"]), int(row["num_decode_tokens"]))
            for row in csv.DictReader(file)
        ]


def _with_filler(answer: Answer, rng: random.Random) -> Answer:
    text = " ".join(rng.choices(_FILLER, k=min(answer.prompt_tokens, 300)))
    return replace(answer, prompt=replace(answer.prompt, last_user=text))


def _mean_wait(answers: list[Answer]) -> float:
    """Mean completion time on a server whose work is memory-time, o * (s + o/2)."""
    work = [each.output_tokens * (each.prompt_tokens + each.output_tokens / 2) for each in answers]
    return float(np.cumsum(work).mean())


def _learned_order(answers: list[Answer]) -> list[Answer]:
    """From cold: take the cheapest requests that fit, learn them shortest first, and repeat."""
    predictor, order = Predictor(), []
    waiting = {features_of(answer): answer for answer in answers}
    while waiting:
        costs = {}
        for features, answer in waiting.items():
            forecast = predictor.predict(features)
            costs[features] = forecast.mean * answer.prompt_tokens + forecast.mean_square / 2
        batch, tokens = [], 0
        for features in sorted(costs, key=costs.__getitem__)[:_IN_FLIGHT]:
            tokens += waiting[features].prompt_tokens + waiting[features].output_tokens
            if batch and tokens > _BUDGET_TOKENS:
                break
            batch.append((features, waiting.pop(features)))
        order += [answer for _, answer in batch]
        for features, answer in sorted(batch, key=lambda pair: pair[1].output_tokens):
            predictor.learn(features, answer.output_tokens)
    return order


def _report_scores(workloads: dict[str, list[Answer]]) -> None:
    print("Second half      tau  coverage  width  mean/real  square/real  predict us  learn us")
    for name, answers in workloads.items():
        trials = replay(answers)[len(answers) // 2 :]
        result = score(trials)
        lengths = np.array([trial.output_tokens for trial in trials])
        mean = fmean(trial.forecast.mean for trial in trials) / lengths.mean()
        square = fmean(trial.forecast.mean_square for trial in trials) / (lengths**2).mean()
        print(
            f"{name:14}{result.tau:6.3f}{result.coverage:10.1%}{result.width:7.2f}{mean:11.2f}"
            f"{square:13.2f}{result.predict_us:12.0f}{result.learn_us:10.0f}"
        )


def _report_bursts(workloads: dict[str, list[Answer]]) -> None:
    print(f"\nCold bursts of {_BURST}: times lower mean wait than arrival order")
    print(f"{'':24}  predictor  prompt length")
    for name, answers in workloads.items():
        bursts = [answers[index * _BURST : (index + 1) * _BURST] for index in range(_BURSTS)]
        learned = fmean(_mean_wait(each) / _mean_wait(_learned_order(each)) for each in bursts)
        by_prompt = fmean(
            _mean_wait(each) / _mean_wait(sorted(each, key=lambda answer: answer.prompt_tokens))
            for each in bursts
        )
        print(f"{name:24}{learned:11.2f}{by_prompt:15.2f}")


def _report_drift(rng: random.Random) -> None:
    """One word in 31 decides between 20 and 400 tokens, give or take 10%. Then the two swap."""
    swap, window = 1400, 200
    predictor, trials, pending = Predictor(), [], []
    for index in range(2 * swap):
        word = rng.choice(["alpha", "omega"])
        text = " ".join(rng.sample([word, *rng.choices(_FILLER, k=30)], 31))
        median = 20 if (word == "alpha") == (index < swap) else 400
        length = round(median * rng.lognormvariate(0, 0.1))
        features = extract(system="", text=text, prompt_tokens=40)
        trials.append(Trial(predictor.predict(features), length, 0, 0))
        pending.append((features, length))
        if len(pending) > _IN_FLIGHT:
            predictor.learn(*pending.pop(0))
    print(f"\nDrift, {_IN_FLIGHT} in flight (the best width is 0.26)")
    print("Requests after the swap  coverage  width")
    for start in range(-window, swap, window):
        result = score(trials[swap + start :][:window])
        print(f"{start:>14} to {start + window:<5}{result.coverage:10.1%}{result.width:7.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="DIR")
    data = parser.parse_args().data
    rng = random.Random(0)
    workloads = {
        name: list(AnswerLog(data / "prompts" / f"{name}.jsonl.gz")) for name in ("mix_a", "mix_b")
    }
    workloads |= {name: _read_trace(data / path) for name, path in _TRACES.items()}
    _report_scores(workloads)
    filled = {
        f"{name}, filler": [_with_filler(each, rng) for each in workloads[name][: _BURST * _BURSTS]]
        for name in _TRACES
    }
    _report_bursts(workloads | filled)
    _report_drift(rng)


if __name__ == "__main__":
    main()
