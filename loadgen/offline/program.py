"""The paper's time-indexed program, on HiGHS: x[i, t] says that request i starts at step t."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gateway.errors import UserError
from gateway.scheduling.sorted_f import Values
from loadgen.request import Request

# The matrix has an entry for each request, start step and step of output.
MAX_LP_ENTRIES = 5_000_000
MAX_IP_ENTRIES = 30_000
_TIME_LIMIT_S = 300.0
_ORDER_SLOTS = 200
MAX_ORDER_REQUESTS = 5_000


class Solution(NamedTuple):
    total_latency: float
    starts: Values  # Each request's mean start step.


def lp_bound(requests: Sequence[Request], kv_tokens: int) -> float:
    """The relaxation's value, which no schedule beats."""
    return _solve_by_steps(requests, kv_tokens, integer=False).total_latency


def optimum(requests: Sequence[Request], kv_tokens: int) -> float:
    return round(_solve_by_steps(requests, kv_tokens, integer=True).total_latency)


def lp_starts(requests: Sequence[Request], kv_tokens: int) -> Values:
    """Mean starts in the relaxation, on a grid of time that is as coarse as the size requires."""
    if len(requests) > MAX_ORDER_REQUESTS:
        raise UserError(
            f"the LP orders at most {MAX_ORDER_REQUESTS:,} requests, not {len(requests):,}; "
            "use --requests, or the policy sorted-f"
        )
    horizon = _horizon(requests, kv_tokens)
    slot_steps = -(-horizon // _ORDER_SLOTS)
    return _solve(requests, kv_tokens, -(-horizon // slot_steps), slot_steps, False).starts


def _horizon(requests: Sequence[Request], kv_tokens: int) -> int:
    """A guess at the last start: half as long again as a full cache would take."""
    area = sum(_use(each).sum() for each in requests)
    return int(1.5 * area / kv_tokens) + max(len(_use(each)) for each in requests)


def _use(request: Request) -> Values:
    return request.prompt_tokens + np.arange(1.0, max(1, request.output_tokens) + 1)


def _solve_by_steps(requests: Sequence[Request], kv_tokens: int, integer: bool) -> Solution:
    steps = sum(max(1, each.output_tokens) for each in requests)
    # An optimal schedule never idles, so it starts everything within the sum of the outputs.
    horizon = steps if integer else _horizon(requests, kv_tokens)
    name, limit = ("integer program", MAX_IP_ENTRIES) if integer else ("LP", MAX_LP_ENTRIES)
    if horizon * steps > limit:
        raise UserError(
            f"the {name} takes at most {limit:,} entries (start steps x total output tokens), "
            f"and this workload needs {horizon * steps:,}; use fewer or shorter requests"
        )
    return _solve(requests, kv_tokens, horizon, 1, integer)


def _solve(
    requests: Sequence[Request], kv_tokens: int, slots: int, slot_steps: int, integer: bool
) -> Solution:
    """Rows: one for each request, then one for each slot's memory.

    A last start, at `slots`, takes no memory. It stands for every later one at no higher cost, so
    the value is a true bound whatever the horizon.
    """
    count = len(requests)
    rows, values, sizes = [], [], []
    for index, request in enumerate(requests):
        use = _use(request)
        mean_use = np.add.reduceat(use, np.arange(0, len(use), slot_steps)) / slot_steps
        spans = count + np.arange(slots)[:, None] + np.arange(len(mean_use))
        rows += [np.column_stack([np.full(slots, index), spans]).ravel(), np.array([index])]
        values += [np.tile(np.append(1.0, mean_use / kv_tokens), slots), np.ones(1)]
        sizes += [np.full(slots, 1 + len(mean_use)), np.ones(1, int)]
    highs = _highs()
    start_steps = np.arange(slots + 1.0) * slot_steps
    model = highs.HighsLp()
    model.num_col_ = count * (slots + 1)
    model.num_row_ = int(max(each.max() for each in rows)) + 1
    model.col_cost_ = np.tile(start_steps, count)
    model.col_lower_, model.col_upper_ = np.zeros(model.num_col_), np.ones(model.num_col_)
    model.row_lower_ = (np.arange(model.num_row_) < count).astype(float)
    model.row_upper_ = np.ones(model.num_row_)
    model.a_matrix_.start_ = np.append(0, np.concatenate(sizes).cumsum())
    model.a_matrix_.index_ = np.concatenate(rows)
    model.a_matrix_.value_ = np.concatenate(values)
    if integer:
        model.integrality_ = [highs.HighsVarType.kInteger] * model.num_col_
    solver = highs.Highs()
    options = {"output_flag": False, "time_limit": _TIME_LIMIT_S, "mip_rel_gap": 0.0}
    for option, value in options.items():
        solver.setOptionValue(option, value)
    if not integer:
        solver.setOptionValue("solver", "ipm")
    solver.passModel(model)
    solver.run()
    if (status := solver.getModelStatus()) != highs.HighsModelStatus.kOptimal:
        reason = solver.modelStatusToString(status)
        raise UserError(f"HiGHS found no optimum ({reason}); use fewer or shorter requests")
    starts = np.reshape(solver.getSolution().col_value, (count, -1)) @ start_steps
    return Solution(float(starts.sum()) + sum(len(_use(each)) for each in requests), starts)


def _highs() -> Any:
    try:
        import highspy
    except ImportError:
        raise UserError("this needs HiGHS: pip install '.[lp]' in a clone of sortedf") from None
    return highspy
