"""Sorted-F (arXiv 2508.06133): serve the batch with the least mean work for each job first.

Each solver picks a batch with `sum(size) <= budget` and a low `F = sum(weight) / count**2`. In the
paper, `size` is a request's prompt and output tokens, `s + o`, and `weight` is `o`. A solver takes
arrays with an entry for each job, and returns positions in them. No size may exceed the budget.
"""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Values: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Solver: TypeAlias = Callable[[Values, Values, float], Indices]

# The greedy way of picking a batch first takes the jobs that are below this quantile in both KV
# footprint and predicted cost.
_QUANTILE = 0.3


def batches(size: Values, weight: Values, budget: float, solve: Solver) -> Iterator[Indices]:
    """Split the waiting jobs into batches that each fit the KV `budget`, and yield the best first.

    `solve` picks each batch from the jobs that are left, and only when the caller asks for it.
    """
    size = np.minimum(size, budget)  # A job larger than the budget is a batch of its own.
    rest = np.arange(len(size))
    while len(rest):
        chosen = np.sort(solve(size[rest], weight[rest], budget))
        batch = rest[chosen]
        yield batch[np.argsort(weight[batch], kind="stable")]
        rest = np.delete(rest, chosen)


def fill(order: Indices, size: Values, room: float) -> Indices:
    """Go through the jobs in `order`, and take each one whose size still fits in `room`."""
    taken = [order[:0]]
    while len(order := order[size[order] <= room]):
        total = size[order].cumsum()
        count = int(total.searchsorted(room, side="right"))
        taken.append(order[:count])
        room -= total[count - 1]
        order = order[count:]
    return np.concatenate(taken)


def local_swap(size: Values, weight: Values, budget: float, seed: Indices | None = None) -> Indices:
    """Pick a batch within the KV `budget` with a low `F = sum(weight) / count**2`.

    Fill it in the order of `seed`, or else smallest first. Then swap one job out and a lighter one
    in, for as long as that lowers F.
    """
    by_size = np.argsort(size, kind="stable")
    batch = fill(by_size if seed is None else seed, size, budget)
    room = budget - size[batch].sum()
    sizes, outside = size[by_size], weight[by_size]
    place = np.empty_like(by_size)
    place[by_size] = np.arange(len(size))
    outside[place[batch]] = np.inf
    while True:
        # For each job in the batch, find the job of least `weight` outside it that would fit the KV
        # budget in its place.
        reach = sizes.searchsorted(size[batch] + room, side="right")
        gain = weight[batch] - np.minimum.accumulate(outside)[reach - 1]
        member = gain.argmax()
        if gain[member] <= 0:
            return batch
        leaving = batch[member]
        entering = by_size[(outside[: reach[member]] < weight[leaving]).argmax()]
        outside[place[leaving]], outside[place[entering]] = weight[leaving], np.inf
        room += size[leaving] - size[entering]
        batch[member] = entering


def lightest_first_swap(size: Values, weight: Values, budget: float) -> Indices:
    """Pick a batch within the KV `budget` with a low score, sum(weight) / count**2.

    Start from the k cheapest jobs by `weight`, choosing the k with the lowest score. Then swap jobs
    in and out for as long as the score falls.
    """
    by_weight = np.argsort(weight, kind="stable")
    lightest = fill(by_weight, size, budget)
    f = weight[lightest].cumsum() / np.arange(1, len(lightest) + 1) ** 2
    return local_swap(size, weight, budget, lightest[: len(f) - f[::-1].argmin()])


def quantile_greedy(size: Values, weight: Values, budget: float) -> Indices:
    """Pick jobs within the KV `budget`, keeping their mean cost, `weight`, low.

    First take those below `_QUANTILE` in both KV `size` and `weight`. Then add others in ascending
    order of `weight / size`.
    """
    sample = np.random.default_rng(len(size)).permutation(len(size))[: max(1, len(size) // 2)]
    size_limit, weight_limit = np.quantile([size[sample], weight[sample]], _QUANTILE, axis=1)
    by_weight = np.argsort(weight, kind="stable")
    small = (size[by_weight] <= size_limit) & (weight[by_weight] <= weight_limit)
    core = fill(by_weight[small], size, budget)
    rest = by_weight[~np.isin(by_weight, core)]
    rest = rest[np.argsort(weight[rest] / size[rest], kind="stable")]
    return np.concatenate([core, fill(rest, size, budget - size[core].sum())])


def exact(size: Values, weight: Values, budget: float, max_states: float = np.inf) -> Indices:
    """Pick the batch within the KV `budget` with the least `F = sum(weight) / count**2`.

    This is a dynamic program over states of (count, size, weight). It keeps only those that no
    other state of the same count beats on both size and weight, so its work does not grow with the
    budget. Of equal F, it takes the larger batch. After `max_states`, it falls back to local swap.
    """
    states = np.zeros((3, 1))
    history = []
    visited = 0
    for item in range(len(size)):
        extended = np.flatnonzero(states[1] + size[item] <= budget)
        parents = np.concatenate([np.arange(states.shape[1]), extended])
        took = np.arange(len(parents)) >= states.shape[1]
        states = states[:, parents] + np.outer([1, size[item], weight[item]], took)
        if (visited := visited + len(parents)) > max_states:
            return local_swap(size, weight, budget)
        order = np.lexsort(states[::-1])
        # Each state is a candidate batch: its job count, KV size and total weight. Drop a state if
        # another with the same count is no larger and has less weight. The weights are offset by
        # the count, so that one running minimum handles all counts.
        level = states[2, order] - states[0, order] * (states[2].max() + 1)
        kept = order[np.append(True, level[1:] < np.minimum.accumulate(level)[:-1])]
        states = states[:, kept]
        history.append((parents[kept], took[kept]))
    # Each column is a candidate batch. Skip column 0, which is the empty batch.
    count, _, total = states[:, 1:]
    state = 1 + np.lexsort((-count, total / count**2))[0]
    chosen = []
    for item, (parents, took) in reversed(list(enumerate(history))):
        if took[state]:
            chosen.append(item)
        state = parents[state]
    return np.array(chosen)
