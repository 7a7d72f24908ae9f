"""The orders that a backlog can be served in, and what a request costs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias, get_args

import numpy as np

from gateway.scheduling import solvers
from gateway.scheduling.job import Job

PolicyName: TypeAlias = Literal[
    "sorted-f", "sorted-g", "sorted-f-amin", "kv-time", "mc-sf", "total-size", "fcfs"
]
SolverName: TypeAlias = Literal["local-swap", "exact", "quantile-greedy", "auto"]
POLICIES: tuple[PolicyName, ...] = get_args(PolicyName)
SOLVERS: tuple[SolverName, ...] = get_args(SolverName)

EXACT_MAX_REQUESTS = 100
_SWAP_MAX_REQUESTS = 500
_LIVE_EXACT_STATES = 10_000  # A few milliseconds of the event loop.
# A step's fixed time is spent reading the weights. In that time a GPU computes some 100 to 300
# tokens, whatever the model's size, so each token takes about this share of a step.
_STEPS_PER_TOKEN = 1 / 200


@dataclass(frozen=True, slots=True)
class Policy:
    name: PolicyName = "sorted-f"
    solver: SolverName = "local-swap"
    prefill_weight: float = 0.013  # Sorted-G's alpha.
    tail_guard: float | None = 1.1
    window: int | None = 300  # How many of the most promising requests a plan orders.
    as_printed: bool = False  # The paper's own seeds and costs.

    @property
    def batched(self) -> bool:
        return self.name.startswith("sorted-")

    @property
    def optimistic(self) -> bool:
        """A_min: plan on the interval's lower end, and evict on overflow."""
        return self.name == "sorted-f-amin"

    def cost_steps(self, job: Job, output: float, output_square: float, budget: float) -> float:
        """How many steps of a whole engine a job uses up: memory over time, plus compute."""
        prompt = job.prompt_tokens - job.shared_tokens
        memory = (prompt * output + job.sequences * output_square / 2) / budget
        if self.as_printed:
            return memory
        return memory + (prompt + job.sequences * output) * _STEPS_PER_TOKEN

    def rank(self, job: Job) -> float:
        """Lower is more promising. Ties go by arrival."""
        if self.name == "fcfs":
            return 0.0
        if self.name == "mc-sf":
            return self._output(job)
        if self.name == "kv-time" or self._costed:
            return job.cost_steps
        return self._size(job)

    def order(self, jobs: Sequence[Job], budget: float, waiting: int) -> Iterator[Job]:
        """`jobs` are sorted by rank; `waiting` is the size of the backlog that they come from."""
        if not self.batched or len(jobs) < 2:
            return iter(jobs)
        size = np.array([self._size(job) for job in jobs])
        weight = np.array([self._weight(job) for job in jobs])
        solve = partial(self._solve, left_out=waiting - len(jobs))
        batches = solvers.batches(size, weight, budget, solve)
        return (jobs[index] for batch in batches for index in batch.tolist())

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

    def _output(self, job: Job) -> float:
        return max(job.forecast.low, job.least_output) if self.optimistic else job.forecast.mean

    def _size(self, job: Job) -> float:
        return float(job.prompt_tokens - job.shared_tokens + job.sequences * self._output(job))

    def _weight(self, job: Job) -> float:
        if self._costed:
            return job.cost_steps
        alpha = self.prefill_weight if self.name == "sorted-g" else 0.0
        return alpha * job.prompt_tokens + self._output(job)
