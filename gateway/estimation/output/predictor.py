"""Running means of the log length, each shrunk towards that of a wider population."""

import copy
import math

from gateway.estimation.output.features import Features
from gateway.scheduling.forecast import Forecast


class Predictor:
    def __init__(self) -> None:
        self._cells: dict[tuple[int, ...], tuple[float, float, float]] = {}

    def copy(self) -> "Predictor":
        return copy.deepcopy(self)

    def predict(self, features: Features, limit: int | None = None) -> Forecast:
        centre, square = math.log(100), math.log(100) ** 2 + 1.2
        for cell in features.cells:
            count, total, squares = self._cells.get(cell, (0, 0, 0))
            centre, square = (
                (2 * centre + total) / (2 + count),
                (2 * square + squares) / (2 + count),
            )
        variance = max(square - centre**2, 0)
        if features.hint_tokens:
            centre, variance = math.log(features.hint_tokens), 0.1
        cap = math.inf if limit is None else max(limit, 1)
        low, median, high = (
            max(round(min(math.exp(centre + z * variance**0.5), cap)), 1) for z in (-1.28, 0, 1.28)
        )
        mean = min(math.exp(centre + variance / 2), cap)
        return Forecast(low, median, high, mean, min(mean**2 * math.exp(variance), mean * cap))

    def learn(self, features: Features, output_tokens: int, truncated: bool = False) -> None:
        if truncated:
            output_tokens = max(output_tokens, self.predict(features).median)
        target = math.log(max(output_tokens, 1))
        for cell in features.cells:
            count, total, squares = self._cells.get(cell, (0, 0, 0))
            self._cells[cell] = (
                count * 0.995 + 1,
                total * 0.995 + target,
                squares * 0.995 + target**2,
            )
