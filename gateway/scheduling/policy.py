"""The named orders in which a backlog can be served."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple, TypeAlias, get_args

from gateway.scheduling import sorted_f
from gateway.scheduling.job import Job
from gateway.scheduling.sorted_f import Indices, Values

PolicyName: TypeAlias = Literal[
    "sorted-f", "sorted-g", "sorted-f-amin", "kv-time", "mc-sf", "total-size", "fcfs"
]
SolverName: TypeAlias = Literal["local-swap", "exact", "quantile-greedy", "auto"]
POLICIES: tuple[PolicyName, ...] = get_args(PolicyName)
SOLVERS: tuple[SolverName, ...] = get_args(SolverName)

# The exact solver is given at most this many jobs, since its time grows steeply with them.
EXACT_MAX_JOBS = 100
# Above this many waiting jobs, the `auto` solver changes from local swap to the quicker greedy one.
_SWAP_MAX_JOBS = 500
# While serving, the exact solver gives up after this many states, or about 4 ms of the event loop.
_MAX_EXACT_STATES = 10_000


class Measures(NamedTuple):
    """What a policy needs to know of a job to order it."""

    rank: float  # The sort key: lower goes first, and ties go by arrival.
    size: float  # The job's KV footprint: its prompt tokens plus its output tokens.
    # The job's predicted engine time under the default policy, and otherwise its predicted output
    # tokens. The batch of jobs with the lowest sum(weight) / count**2 is served first.
    weight: float


@dataclass(frozen=True, slots=True)
class Policy:
    """The scheduler's settings."""

    name: PolicyName = "sorted-f"
    solver: SolverName = "local-swap"
    # Under the `sorted-g` policy, jobs are weighed by their output tokens plus this factor times
    # their prompt tokens.
    prefill_weight: float = 0.013
    # The p99 latency to aim for, as a multiple of FCFS's p99. With None, jobs are ordered by cost
    # alone, however long they have waited, and a new session never evicts an active one.
    tail_guard: float | None = 1.1
    # Each sort of the queue covers only this many of the best-ranked jobs. None means all.
    window: int | None = 300
    # Follow the Sorted-F paper (arXiv 2508.06133) to the letter, to reproduce its results.
    as_printed: bool = False
    ttft_goal_s: float | None = None  # The TTFT SLO that background work must not break.
    tpot_goal_s: float | None = None  # The TPOT SLO that background work must not break.

    @property
    def batched(self) -> bool:
        """Whether jobs are grouped into batches that fit the KV cache, and not only sorted."""
        return self.name.startswith("sorted-")

    @property
    def optimistic(self) -> bool:
        """Whether to assume the shortest likely output, and to preempt when the KV cache overflows.

        This is A_min in arXiv 2508.06133.
        """
        return self.name == "sorted-f-amin"

    @property
    def protects_sessions(self) -> bool:
        """Whether a new session waits rather than evict an active one from the prefix cache."""
        return self.name != "fcfs" and not self.as_printed

    @property
    def orders_by_cost(self) -> bool:
        """Whether a job's rank is the engine time that it will use (see cost.py)."""
        return self.name in ("sorted-f", "kv-time") and not self.as_printed

    def measure(self, job: Job, cost_steps: float) -> Measures:
        output = job.forecast.mean
        if self.optimistic:
            output = max(job.forecast.low, job.state.preempted_tokens)
        size = job.prompt_tokens - job.state.shared_tokens + job.sequences * output
        if self.name == "kv-time" or self.orders_by_cost:
            return Measures(cost_steps, size, cost_steps)
        rank = {"fcfs": 0.0, "mc-sf": output}.get(self.name, size)
        prefill_weight = self.prefill_weight if self.name == "sorted-g" else 0.0
        return Measures(rank, size, prefill_weight * job.prompt_tokens + output)

    def order(self, size: Values, weight: Values, budget: float, waiting: int) -> Iterator[int]:
        """Yield indices into `size` and `weight`, in the order in which to serve those jobs.

        The arrays come sorted by rank, and may cover only the front of a queue of `waiting` jobs.
        """
        if not self.batched or len(size) <= 1:
            return iter(range(len(size)))
        solve = partial(self._solve, outside_window=waiting - len(size))
        batches = sorted_f.batches(size, weight, budget, solve)
        return (position for batch in batches for position in batch.tolist())

    def _solve(self, size: Values, weight: Values, budget: float, outside_window: int) -> Indices:
        solver, waiting = self.solver, len(size) + outside_window
        if solver == "exact" or (solver == "auto" and waiting <= EXACT_MAX_JOBS):
            states = math.inf if self.as_printed else _MAX_EXACT_STATES
            return sorted_f.exact(size[:EXACT_MAX_JOBS], weight[:EXACT_MAX_JOBS], budget, states)
        if solver == "quantile-greedy" or (solver == "auto" and waiting > _SWAP_MAX_JOBS):
            return sorted_f.quantile_greedy(size, weight, budget)
        swap = sorted_f.lightest_first_swap if self.orders_by_cost else sorted_f.local_swap
        return swap(size, weight, budget)
