"""Turns a prompt into a job, and learns from its answer. One `Estimator` serves one model."""

from dataclasses import dataclass
from functools import partial

from gateway.dialects.prompt import Prompt
from gateway.estimation.output import Features, Predictor
from gateway.estimation.output.prompt_features import prompt_features
from gateway.estimation.prefix import prefix_of
from gateway.estimation.ratio import TokenRatio
from gateway.scheduling.forecast import Forecast
from gateway.scheduling.job import Job

MEDIA_TOKENS = 768  # For each image, sound or file. Models differ; engine metrics correct the sum.


@dataclass(frozen=True, slots=True)
class Estimate:
    """All that is kept of a prompt while it waits."""

    job: Job
    counted: bool  # Whether the prompt's tokens are a true count.
    features: Features | None  # None where the answer has nothing to teach.
    plain_text: tuple[int, int] | None  # Bytes and messages, where only text makes up the prompt.
    assumed_limit: bool


class Estimator:
    def __init__(self, predictor: Predictor) -> None:
        self.predictor = predictor
        self.ratio = TokenRatio()
        self._default_limits_hold = True

    def estimate(
        self,
        prompt: Prompt,
        model: str,
        text_tokens: int | None,
        *,
        hint_tokens: int | None,
        default_limit: int | None,
        ignore_max_tokens: bool,
    ) -> Estimate:
        """`default_limit` is what the engines allow when a request has no `max_tokens`."""
        plain = not prompt.media and not prompt.token_ids and prompt.sequences == 1
        plain_text = (prompt.text_bytes, len(prompt.messages)) if plain else None
        if text_tokens is not None and plain_text:
            self.ratio.learn(*plain_text, text_tokens)
        counted = text_tokens is not None
        if text_tokens is None:
            text_tokens = self.ratio.estimate(prompt)
        prompt_tokens = text_tokens + MEDIA_TOKENS * prompt.media
        assumed = default_limit if self._default_limits_hold and not prompt.max_tokens else None
        limit = None if ignore_max_tokens else prompt.max_tokens or assumed
        features = predict = None
        if limit and (prompt.length_forced or limit == 1):
            forecast = Forecast.exact(limit)
        else:
            stated = None if ignore_max_tokens else prompt.max_tokens
            features = prompt_features(prompt, prompt_tokens, stated, hint_tokens)
            predict = partial(self.predictor.predict, features, limit)
            forecast = predict()
        job = Job(
            model,
            prompt_tokens,
            forecast,
            predict,
            sequences=prompt.sequences,
            max_output=limit,
            stated_max_output=prompt.max_tokens,
            prefix=prefix_of(prompt, text_tokens),
            streamed=prompt.stream,
            route=prompt.route,
        )
        return Estimate(job, counted, features, plain_text, assumed is not None)

    def learn(
        self, estimate: Estimate, prompt_tokens: int | None, output_tokens: int | None, cut: bool
    ) -> None:
        """From a whole answer only. `cut` says that a limit ended it."""
        if prompt_tokens and estimate.plain_text and not estimate.counted:
            self.ratio.learn(*estimate.plain_text, prompt_tokens)
        if output_tokens is None or estimate.features is None:
            return
        limit = estimate.job.max_output
        if estimate.assumed_limit and limit and output_tokens > limit:
            self._default_limits_hold = False  # A model's generation config can set another.
        self.predictor.learn(estimate.features, output_tokens, truncated=cut and limit is not None)
