"""Gives each busy tenant a predictor of its own, so that none can skew the forecasts of the rest.

A tenant's first few answers teach its model's shared predictor. It then goes on with a copy.
"""

from collections import OrderedDict

from gateway.estimation.output import Features, Predictor

_SHARED_ANSWERS = 16
_MAX_PREDICTORS = 32  # Over all models. The tenant that has been quiet longest starts again.
_MAX_NEWCOMERS = 4096
_SEPARATOR = " for tenant "


class TenantPredictors:
    def __init__(self, saved: dict[str, Predictor] | None = None) -> None:
        """It takes its own out of the `saved` predictors."""
        saved = saved or {}
        own = [(name, saved.pop(name)) for name in list(saved) if _SEPARATOR in name]
        self.by_name = OrderedDict(own[:_MAX_PREDICTORS])
        self._answers: OrderedDict[str, int] = OrderedDict()

    def find(self, model: str, tenant: str) -> Predictor | None:
        return self.by_name.get(model + _SEPARATOR + tenant) if tenant else None

    def learn(
        self, model: str, tenant: str, shared: Predictor, features: Features, tokens: int, cut: bool
    ) -> None:
        name = model + _SEPARATOR + tenant
        if own := self.find(model, tenant):
            own.learn(features, tokens, cut)
            self.by_name.move_to_end(name)
            return
        shared.learn(features, tokens, cut)
        if not tenant:
            return
        if (answers := self._answers.pop(name, 0) + 1) < _SHARED_ANSWERS:
            self._answers[name] = answers
        else:
            self.by_name[name] = shared.copy()
        if len(self._answers) > _MAX_NEWCOMERS:
            self._answers.popitem(last=False)
        if len(self.by_name) > _MAX_PREDICTORS:
            self.by_name.popitem(last=False)
