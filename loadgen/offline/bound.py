"""A lower bound on total latency in the paper's model, for a burst of any size."""

from collections.abc import Sequence

import numpy as np

from loadgen.request import Request


def area_bound(requests: Sequence[Request], kv_tokens: int) -> float:
    """No schedule does better than pouring memory-time through the cache, least first.

    A request occupies an area of tokens times steps. Over all schedules, the summed centres of
    mass are least when the areas fill the cache one after another, smallest first. And a request
    ends a fixed time after its own centre of mass.
    """
    prompt = np.array([each.prompt_tokens for each in requests], float)
    output = np.array([max(1, each.output_tokens) for each in requests], float)
    steps_sum = output * (output + 1) / 2
    area = prompt * output + steps_sum
    # Its j-th step holds prompt + j tokens, and is centred at j - 1/2.
    centre = (prompt * steps_sum + steps_sum * (2 * output + 1) / 3) / area - 0.5
    poured = np.sort(area) / kv_tokens
    return float(max((poured.cumsum() - poured / 2).sum() + (output - centre).sum(), output.sum()))
