"""The orders that a backlog can be served in, and what a request costs."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from gateway.scheduling.job import Job
from gateway.scheduling.paper import solvers

PolicyName: TypeAlias = Literal[
    "sorted-f", "sorted-g", "sorted-f-amin", "kv-time", "mc-sf", "total-size", "fcfs"
]
SolverName: TypeAlias = Literal["local-swap", "exact", "quantile-greedy", "auto"]
POLICIES: tuple[PolicyName, ...] = get_args(PolicyName)
SOLVERS: tuple[SolverName, ...] = get_args(SolverName)

EXACT_MAX_REQUESTS = 100
_SWAP_MAX_REQUESTS = 500
_LIVE_EXACT_STATES = 10_000  # A few milliseconds of the event loop.


class Measures(NamedTuple):
    rank: float  # Lower is more promising. Ties go by arrival.
    size: float  # What the job takes of a batch's budget.
    weight: float  # What it adds to the batch's F.


@dataclass(frozen=True, slots=True)
class Policy:
    name: PolicyName = "sorted-f"
    solver: SolverName = "local-swap"
    prefill_weight: float = 0.013  # Sorted-G's alpha.
    tail_guard: float | None = 1.1
    window: int | None = 300  # How many of the most promising requests a plan orders.
    as_printed: bool = False  # The paper's own seeds and costs.
    ttft_goal_s: float | None = None  # For an interactive job's first token.
    tpot_goal_s: float | None = None  # For each later one.

    @property
    def batched(self) -> bool:
        return self.name.startswith("sorted-")

    @property
    def optimistic(self) -> bool:
        """A_min: plan on the interval's lower end, and evict on overflow."""
        return self.name == "sorted-f-amin"

    @property
    def holds_sessions(self) -> bool:
        return self.name != "fcfs" and not self.as_printed

    @property
    def holds_costly(self) -> bool:
        """Only where the order is by cost can a job be held without holding cheaper ones."""
        return self.name in ("sorted-f", "kv-time") and not self.as_printed

    def measure(self, job: Job, cost_steps: float) -> Measures:
        output = (
            max(job.forecast.low, job.state.least_output) if self.optimistic else job.forecast.mean
        )
        size = job.prompt_tokens - job.state.shared_tokens + job.sequences * output
        if self.name == "kv-time" or self._costed:
            return Measures(cost_steps, size, cost_steps)
        rank = {"fcfs": 0.0, "mc-sf": output}.get(self.name, size)
        alpha = self.prefill_weight if self.name == "sorted-g" else 0.0
        return Measures(rank, size, alpha * job.prompt_tokens + output)

    def order(
        self, size: solvers.Values, weight: solvers.Values, budget: float, waiting: int
    ) -> Iterator[int]:
        """Order the positions of jobs that come sorted by rank, out of a backlog of `waiting`."""
        if not self.batched or len(size) <= 1:
            return iter(range(len(size)))
        solve = partial(self._solve, left_out=waiting - len(size))
        batches = solvers.batches(size, weight, budget, solve)
        return (position for batch in batches for position in batch.tolist())

    def _solve(
        self, size: solvers.Values, weight: solvers.Values, budget: float, left_out: int
    ) -> solvers.Indices:
        solver, waiting = self.solver, len(size) + left_out
        if solver == "exact" or (solver == "auto" and waiting <= EXACT_MAX_REQUESTS):
            states = np.inf if self.as_printed else _LIVE_EXACT_STATES
            first = slice(EXACT_MAX_REQUESTS)
            return solvers.exact(size[first], weight[first], budget, states)
        if solver == "quantile-greedy" or (solver == "auto" and waiting > _SWAP_MAX_REQUESTS):
            return solvers.quantile_greedy(size, weight, budget)
        swap = solvers.lightest_first_swap if self._costed else solvers.local_swap
        return swap(size, weight, budget)

    @property
    def _costed(self) -> bool:
        return self.name == "sorted-f" and not self.as_printed
