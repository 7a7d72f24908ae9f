"""Calibration over a million sessions of two turns, each with a name and a tenant of its own.

They go through all that keeps anything of a session: the estimator, the scheduler, and a second
replica. There is no HTTP, and the clock is simulated.
"""

import argparse
import gc
from collections import deque
from collections.abc import Iterator
from itertools import count, islice

import psutil

from benchmarks.common import print_table
from gateway.dialects import read_prompt
from gateway.dialects.chat import CHAT
from gateway.estimation.estimator import Count, Estimator
from gateway.estimation.output import Predictor
from gateway.estimation.prefix import blocks_of
from gateway.scheduling.engine.calibration import Capacity
from gateway.scheduling.engine.state import EngineState
from gateway.scheduling.policy import Policy
from gateway.scheduling.scheduler import Scheduler
from gateway.sharing.store import Change
from gateway.sharing.turns import SharedTurns

_PARTS = 10
_OUTPUT_TOKENS = 8
_TURN_S = 0.1
_BETWEEN_TURNS = 20  # Other sessions that start meanwhile.
_LONG_EVERY = 10  # Only a long history has its token count remembered.
_SHARED_EVERY = 10  # The second replica hears of only some, which halves the run's time.


class Replica:
    def __init__(self, kv_tokens: int) -> None:
        self.scheduler = Scheduler(Policy())
        self.state = EngineState("engine", Capacity(kv_tokens, 16, prefix_caching=True))
        self.scheduler.set_engines({"m": [self.state]}, 0)
        self.turns = SharedTurns(self.scheduler)


def body_of(session: int, turn: int) -> dict[str, object]:
    question = f"Question {session:07}? " * (12 if session % _LONG_EVERY else 500)
    pairs = [("system", "Be brief. " * 20), ("user", question)]
    pairs += [("assistant", "An answer."), ("user", "And then?")] * turn
    messages = [{"role": role, "content": text} for role, text in pairs]
    return {"messages": messages, "max_tokens": _OUTPUT_TOKENS, "ignore_eos": True}


def play(kv_tokens: int) -> Iterator[int]:
    """After each session's end, yield how many second turns were recognised so far."""
    ours, other = Replica(kv_tokens), Replica(kv_tokens)
    estimator, clock_s, recognised = Estimator(Predictor()), count(0, _TURN_S), 0

    def serve(session: int, turn: int) -> bool:
        prompt = read_prompt(CHAT, body_of(session, turn))
        job = estimator.estimate(
            prompt,
            "m",
            blocks_of(prompt),
            Count(prompt.text_bytes // 4, counted=True, whole=True),
            hint_tokens=None,
            default_limit=None,
            ignore_max_tokens=False,
            tenant=str(session),
        ).job
        job.session = session
        ours.scheduler.submit(job, now_s := next(clock_s), at_once=True)
        while not job.state.engine:
            ours.scheduler.step(now_s := next(clock_s))
        ours.scheduler.finish(job, now_s + _TURN_S, _OUTPUT_TOKENS)
        if session % _SHARED_EVERY == 1:
            ours.turns.publish(job, ours.state.name, _OUTPUT_TOKENS)
            writes = ours.turns.take_writes()
            other.turns.read([Change("", e.subject, 0, e.payload) for e in writes], now_s)
        return job.state.history_tokens > 0

    for session in count():
        serve(session, 0)
        if session >= _BETWEEN_TURNS:
            recognised += serve(session - _BETWEEN_TURNS, 1)
            yield recognised


def rows(sessions: int) -> Iterator[tuple[int, int, float, int]]:
    played, each = play(kv_tokens=2_000_000), sessions // _PARTS
    for part in range(1, _PARTS + 1):
        (recognised,) = deque(islice(played, each), maxlen=1)
        gc.collect()
        megabytes = psutil.Process().memory_info().rss / 1e6
        yield part * each, recognised, megabytes, len(gc.get_objects())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=int, default=1_000_000)
    header = ("Sessions", "Recognised", "MB", "Objects")
    print_table("On a cache of 2,000,000 tokens", header, rows(parser.parse_args().sessions))


if __name__ == "__main__":
    main()
