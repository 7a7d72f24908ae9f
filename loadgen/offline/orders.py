"""Sorted-LP and LP-Swap. Each fixes an order, which is then served first come, first served."""

from collections.abc import Sequence

import numpy as np

from gateway.errors import UserError
from gateway.scheduling import sorted_f
from loadgen.offline.program import lp_starts
from loadgen.request import Request

OFFLINE_POLICIES = ("sorted-lp", "lp-swap")


def offline_order(name: str, requests: Sequence[Request], kv_tokens: int) -> list[int]:
    if any(each.arrival_s for each in requests):
        raise UserError(f"{name} plans a backlog that is there from the start; add --burst")
    by_start = np.argsort(lp_starts(requests, kv_tokens).round(6), kind="stable")
    if name == "sorted-lp":
        return list(by_start.tolist())
    output = np.array([requests[index].output_tokens for index in by_start], float)
    size = output + [requests[index].prompt_tokens for index in by_start]

    def solve(size: sorted_f.Values, weight: sorted_f.Values, budget: float) -> sorted_f.Indices:
        return sorted_f.local_swap(size, weight, budget, seed=np.arange(len(size)))

    batches = sorted_f.batches(size, output, kv_tokens, solve)
    return [int(index) for batch in batches for index in by_start[batch]]
