"""Whether guidellm, a load tool from the vLLM project, measures what we measure.

guidellm overloads a gateway and a simulated engine. Its latencies are compared with the gateway's
request log of the same requests, and with `sortedf-load run` replaying that log against a fresh
pair. The load is synthetic, so no data folder is needed. guidellm needs PyTorch, so it lives in a
virtual environment of its own.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from loadgen import processes
from loadgen.results.file import read_result
from loadgen.results.summary import distribution

_ENGINE_SPEED = 4
_TIMEOUT_S = 600
_LENGTHS = "prompt_tokens=1000,prompt_tokens_stdev=800,output_tokens=100,output_tokens_stdev=60"
_ENVIRONMENT = {
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "DO_NOT_TRACK": "1",
    "GUIDELLM__MAX_WORKER_PROCESSES": "1",  # Ten would starve the servers on a small machine.
}


class Timing(NamedTuple):
    """Of a completed request. In sorted order, two views of one run pair up."""

    prompt_tokens: int
    output_tokens: int
    began_s: float
    latency_s: float
    ttft_s: float


@contextmanager
def _fresh_gateway(*flags: object) -> Iterator[str]:
    with (
        processes.engine("--speed", _ENGINE_SPEED) as engine,
        processes.gateway(engine.url, *flags) as gateway,
    ):
        yield gateway.url


def _run(command: list[Any], folder: Path) -> None:
    environment = os.environ | _ENVIRONMENT
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=_TIMEOUT_S
    )
    if done.returncode:
        sys.exit(f"{command[0]} failed:\n{done.stderr[-2000:]}")


def _guidellm(args: argparse.Namespace, url: str, folder: Path) -> list[Timing]:
    options = {
        "backend": f"openai_http,target={url},model=simulated",
        "profile": f"poisson,rate={args.rate}",
        "constraint": f"max_requests,count={args.requests}",
        "tokenizer": "huggingface_auto,model=distilbert/distilgpt2",
        "data": f"synthetic_text,{_LENGTHS}",
        "output": "json,path=guidellm.json",
    }
    flags = [f"--{name}=kind={value}" for name, value in options.items()]
    _run([args.guidellm, "run", *flags, "--disable-console"], folder)
    report = json.loads((folder / "guidellm.json").read_text())
    print(f"guidellm {report['metadata']['guidellm_version']}; simulated engine, lengths visible")
    fields = ("prompt_tokens", "output_tokens", "request_start_time", "request_latency")
    return [
        Timing(*(each[name] for name in fields), each["time_to_first_token_ms"] / 1000)
        for each in report["benchmarks"][0]["requests"]["successful"]
    ]


def _logged(log: Path) -> list[Timing]:
    fields = ("prompt_tokens", "output_tokens", "arrived_at", "latency_s", "ttft_s")
    lines = map(json.loads, log.read_text().splitlines())
    return [
        Timing(*(each[name] for name in fields)) for each in lines if each["outcome"] == "completed"
    ]


def _replay(url: str, log: Path, folder: Path) -> list[Timing]:
    flags = [f"--url={url}", f"--trace={log}", "--json=replay.json"]
    _run([sys.executable, "-m", "loadgen", "run", *flags], folder)
    return [
        Timing(r.prompt_tokens, r.produced_tokens, r.arrival_s, r.latency_s, at_s - r.arrival_s)
        for r in read_result(folder / "replay.json").records
        if r.latency_s is not None and (at_s := r.first_token_s) is not None
    ]


def _figures(timings: list[Timing]) -> dict[str, Any]:
    latency = distribution([each.latency_s for each in timings])
    first = distribution([each.ttft_s for each in timings])
    return {
        **{name: latency[name] for name in ("mean", "p50", "p95", "p99")},
        **{f"TTFT {name}": first[name] for name in ("mean", "p99")},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--guidellm", default="guidellm", metavar="PROGRAM")
    parser.add_argument("--requests", type=int, default=400)
    parser.add_argument("--rate", type=float, default=9, help="requests a second")
    args = parser.parse_args()
    if not (program := shutil.which(args.guidellm)):
        parser.error(f"{args.guidellm} not found: pip install guidellm==0.8.1, and pass --guidellm")
    args.guidellm = os.path.abspath(program)
    with tempfile.TemporaryDirectory() as name:
        folder, log = Path(name), Path(name, "requests.jsonl")
        with _fresh_gateway("--request-log", log) as url:
            theirs = _guidellm(args, url, folder)
        logged = _logged(log)
        with _fresh_gateway() as url:
            ours = _replay(url, log, folder)
    baseline = _figures(theirs)
    for label, timings in (("guidellm", theirs), ("request log", logged), ("sortedf-load", ours)):
        cells = [f"{k} {v:.3f} s (x{v / baseline[k]:.3f})" for k, v in _figures(timings).items()]
        print(f"{label}: {args.requests - len(timings)} failed, {', '.join(cells)}")
    if not len(theirs) == len(logged) == len(ours) == args.requests:
        sys.exit("not every request completed")
    pairs = list(zip(sorted(theirs), sorted(logged), strict=True))
    if any(a[:2] != b[:2] for a, b in pairs):
        sys.exit("guidellm and the log disagree on token counts")
    gaps_ms = distribution([1000 * abs(a.latency_s - b.latency_s) for a, b in pairs])
    cells = [f"{name} {value:.1f} ms" for name, value in gaps_ms.items()]
    print(f"each request's latency, guidellm against the log: {', '.join(cells)}")


if __name__ == "__main__":
    main()
