"""Turns a prompt into a job, and learns from its answer. One `Estimator` serves one model."""

from functools import partial
from typing import NamedTuple

from gateway.dialects.prompt import Prompt
from gateway.estimation.histories import Histories, Marks
from gateway.estimation.media import Guesses, MediaTokens
from gateway.estimation.output import Features, Predictor
from gateway.estimation.output.prompt_features import prompt_features
from gateway.estimation.prefix import Blocks, opening_of
from gateway.estimation.ratio import TokenRatio
from gateway.estimation.tenants import TenantPredictors
from gateway.scheduling.job import Forecast, Job


class Count(NamedTuple):
    """A prompt's tokens, apart from media and stored context."""

    tokens: int
    counted: bool = False  # Nothing in it is estimated,
    whole: bool = False  # nor remembered.
    remembered_tokens: int = 0


class Estimate(NamedTuple):
    """All that is kept of a prompt while it waits."""

    job: Job
    counted: bool  # Whether the prompt's tokens are a true count.
    text_tokens: int
    known_tokens: int  # Those of them that were counted, now or in an earlier turn.
    features: Features | None  # None where the answer has nothing to teach.
    plain_text: tuple[int, int] | None  # Bytes and messages, where only text makes up the prompt.
    assumed_limit: bool
    marks: Marks
    media: Guesses | None  # None where the usage cannot tell what they took.


class Estimator:
    def __init__(self, predictor: Predictor, tenants: TenantPredictors | None = None) -> None:
        self.predictor = predictor
        self._tenants = tenants or TenantPredictors()
        self.ratio = TokenRatio()
        self.histories = Histories()
        self._media = MediaTokens()
        self._default_limits_hold = True

    def estimate(
        self,
        prompt: Prompt,
        model: str,
        blocks: Blocks,
        count: Count,
        *,
        hint_tokens: int | None,
        default_limit: int | None,
        ignore_max_tokens: bool,
        tenant: str = "",
    ) -> Estimate:
        """`default_limit` is what the engines allow when a request has no `max_tokens`."""
        only_text = not (prompt.media or prompt.token_ids or prompt.previous_response_id)
        plain = only_text and prompt.sequences == 1
        plain_text = (prompt.text_bytes, len(prompt.messages)) if plain else None
        if count.whole and plain_text:
            self.ratio.learn(*plain_text, count.tokens)
        marks = Marks.of(blocks)
        if count.counted:
            self.histories.remember(marks, count.tokens)
        media_tokens, media = self._media.estimate(prompt.media) if prompt.media else ([], None)
        prompt_tokens = count.tokens + sum(media_tokens) + prompt.stored_tokens
        # An error in an estimate of much text would be taken for the media's.
        drowned = not count.counted and count.tokens > 2 * sum(media_tokens)
        if drowned or prompt.sequences > 1 or prompt.previous_response_id or prompt.may_truncate:
            media = None
        assumed = default_limit if self._default_limits_hold and not prompt.max_tokens else None
        limit = None if ignore_max_tokens else prompt.max_tokens or assumed
        features = predict = None
        if limit and (prompt.length_forced or limit == 1):
            forecast = Forecast.exact(limit)
        else:
            stated = None if ignore_max_tokens else prompt.max_tokens
            predictor = self._predictor_of(model, tenant)
            features = prompt_features(prompt, prompt_tokens, stated, hint_tokens, predictor)
            predict = partial(self._predict, model, tenant, features, limit)
            forecast = predictor.predict(features, limit)
        job = Job(
            model,
            prompt_tokens,
            forecast,
            predict,
            sequences=prompt.sequences,
            choices=prompt.sequences // max(1, len(prompt.texts) + len(prompt.token_ids)),
            max_output=limit,
            stated_max_output=prompt.max_tokens,
            prefix=blocks.prefix(prompt, count.tokens, media_tokens),
            streamed=prompt.stream,
            route=prompt.route,
            opening=opening_of(prompt),
            tenant=tenant,
        )
        known = count.tokens if count.counted else count.remembered_tokens
        counted, assumes = count.whole and not prompt.media, assumed is not None
        return Estimate(
            job, counted, count.tokens, known, features, plain_text, assumes, marks, media
        )

    def learn(
        self,
        estimate: Estimate,
        prompt_tokens: int | None,
        output_tokens: int | None,
        cut: bool,
        hurried: bool = False,
    ) -> None:
        """From a whole answer only. `cut` says that a limit ended it.

        When `hurried`, a predictor learns only about what is new to it.
        """
        if prompt_tokens and estimate.plain_text:
            self.histories.remember(estimate.marks, prompt_tokens)
            if not estimate.counted:
                self.ratio.learn(*estimate.plain_text, prompt_tokens)
        if prompt_tokens and estimate.media and prompt_tokens > estimate.text_tokens:
            self._media.learn(estimate.media, prompt_tokens - estimate.text_tokens)
        if output_tokens is None or estimate.features is None:
            return
        job, limit = estimate.job, estimate.job.max_output
        if estimate.assumed_limit and limit and output_tokens > limit:
            self._default_limits_hold = False  # A model's generation config can set another.
        if hurried and self._predictor_of(job.model, job.tenant).has_settled(estimate.features):
            return
        cut = cut and limit is not None
        self._tenants.learn(
            job.model, job.tenant, self.predictor, estimate.features, output_tokens, cut
        )

    def _predict(self, model: str, tenant: str, features: Features, limit: int | None) -> Forecast:
        """A tenant may get its own predictor while a job waits."""
        return self._predictor_of(model, tenant).predict(features, limit)

    def _predictor_of(self, model: str, tenant: str) -> Predictor:
        return self._tenants.find(model, tenant) or self.predictor
