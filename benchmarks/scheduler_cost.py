"""How the scheduler's own work grows with the backlog and the fleet."""

import gc
from collections import deque
from time import process_time

import numpy as np

from benchmarks.common import print_table
from gateway.scheduling import sorted_f
from gateway.scheduling.engine.calibration import Capacity
from gateway.scheduling.engine.state import EngineState
from gateway.scheduling.engine.step_model import Terms
from gateway.scheduling.job import Forecast, Job, Prefix
from gateway.scheduling.policy import SOLVERS, Policy
from gateway.scheduling.scheduler import Scheduler
from loadgen.workload.mix import paper_mix

_KV_TOKENS = 16_492
_ADMISSIONS = 2000
_STEP_S = 0.05


def order_s(count: int) -> float:
    prompt, output = np.array([(r.prompt_tokens, r.output_tokens) for r in paper_mix(count, 0)]).T
    began_s = process_time()
    list(sorted_f.batches(1.0 * (prompt + output), 1.0 * output, _KV_TOKENS, sorted_f.local_swap))
    return process_time() - began_s


def steady_state(waiting: int, engines: int, policy: Policy) -> tuple[float, float, float]:
    """Microseconds for an arrival, an admission and an end; and the median and longest round.

    The backlog keeps its size, and each engine ends one request a step.
    """
    rounds_ms: list[float] = []

    scheduler, capacity = Scheduler(policy), Capacity(_KV_TOKENS, 16, prefix_caching=True)
    engines = [EngineState(str(i), capacity, terms=Terms(_STEP_S)) for i in range(engines)]
    scheduler.set_engines({"m": engines}, 0)
    jobs = (
        Job(
            "m",
            40 + r.prompt_tokens,
            Forecast.exact(r.output_tokens),
            prefix=Prefix((0, i), (20, 40)),
        )
        for i, r in enumerate(paper_mix(60_000, 0, long_share=0), start=1)
    )
    running: deque[Job] = deque()
    now_s, admitted, began_s = 0.0, -engines * 150, None
    while admitted < _ADMISSIONS:
        if admitted >= 0 and began_s is None:  # The engines have filled up.
            began_s, admitted = process_time(), 0
        while scheduler.waiting < waiting:
            scheduler.submit(next(jobs), now_s)
        round_began_s = process_time()
        decisions = scheduler.step(now_s)
        if began_s:
            rounds_ms.append(1000 * (process_time() - round_began_s))
        for job in decisions.start:
            job.progress.tokens = 1
            running.append(job)
            admitted += 1
        now_s += _STEP_S / engines
        scheduler.finish(job := running.popleft(), now_s, job.forecast.median)
    assert began_s
    return (
        (process_time() - began_s) / admitted * 1e6,
        float(np.median(rounds_ms)),
        max(rounds_ms),
    )


def main() -> None:
    gc.disable()
    print(f"Ordering 2,000 requests by local swap: {min(order_s(2000) for _ in range(3)):.3f} s")
    cases = [(1000, 4, "local-swap"), (1000, 64, "local-swap")]
    cases += [(10_000, 4, solver) for solver in SOLVERS]
    rows = ((*case, *steady_state(*case[:2], Policy(solver=case[2]))) for case in cases)
    header = ("Waiting", "Engines", "Solver", "us an admission", "Round: median ms", "longest ms")
    print_table("Steady overload", header, rows)


if __name__ == "__main__":
    main()
