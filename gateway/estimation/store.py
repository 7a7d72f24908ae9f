"""Each model's estimator, and the file that carries their predictors across restarts."""

import asyncio
import logging
from pathlib import Path

from gateway.errors import UserError
from gateway.estimation.estimator import Estimator
from gateway.estimation.output import ANY_MODEL, Predictor, load_state, save_state, snapshot
from gateway.estimation.tenants import TenantPredictors

log = logging.getLogger("sortedf")

_MAX_MODELS = 63  # Any more share one estimator.
_SAVE_EVERY_S = 60


class Estimators:
    def __init__(self, state_file: Path | None) -> None:
        self._state_file = state_file
        self._predictors = load_state(state_file) if state_file else {}
        self._tenants = TenantPredictors(self._predictors)
        self._by_model: dict[str, Estimator] = {}
        self._saved_answers = self._answers()

    def __getitem__(self, model: str) -> Estimator:
        if model not in self._predictors:
            if len(self._predictors) >= _MAX_MODELS and model != ANY_MODEL:
                return self[ANY_MODEL]
            warm = self._predictors.get(ANY_MODEL)
            self._predictors[model] = warm.copy() if warm else Predictor()
        if model not in self._by_model:
            self._by_model[model] = Estimator(self._predictors[model], self._tenants)
        return self._by_model[model]

    async def keep_saving(self) -> None:
        while True:
            await asyncio.sleep(_SAVE_EVERY_S)
            await self.save()

    async def save(self) -> None:
        if self._state_file and (answers := self._answers()) != self._saved_answers:
            try:
                await asyncio.to_thread(save_state, self._state_file, snapshot(self._all()))
                self._saved_answers = answers
            except UserError as error:
                log.warning("the predictor's state was not saved: %s", error)

    def _answers(self) -> int:
        return sum(predictor.answers for predictor in self._all().values())

    def _all(self) -> dict[str, Predictor]:
        return self._predictors | self._tenants.by_name
