"""Sizes a request: counts its prompt, estimates its answer, and learns from the real one."""

import asyncio
import random
from concurrent.futures import ThreadPoolExecutor

from gateway.backends.counting import count_on_engine
from gateway.backends.engine import Engine
from gateway.backends.fleet import Fleet
from gateway.backends.wire import Headers
from gateway.dialects.prompt import Prompt
from gateway.dialects.summary import Summary
from gateway.estimation.estimator import Count, Estimate
from gateway.estimation.prefix import Blocks, blocks_of
from gateway.estimation.ratio import TOKENS_PER_MESSAGE
from gateway.estimation.store import Estimators
from gateway.scheduling.scheduler import Scheduler
from gateway.server.intake.incoming import Incoming

_ESTIMATE_MARGIN = 2  # The count is skipped only if twice the estimate would still find ample room.
_MAX_COUNTED_BYTES = 4 << 20  # Tokenizing takes over a hundred times a text's size in memory.
_COUNTING_THREADS = 4
_ESTIMATED_SHARE = 1 / 4  # A history may grow by this much before its new part is counted.


class Sizer:
    def __init__(self, fleet: Fleet, estimators: Estimators, scheduler: Scheduler) -> None:
        self._fleet = fleet
        self._estimators = estimators
        self._scheduler = scheduler
        self._threads = ThreadPoolExecutor(_COUNTING_THREADS, "count")

    async def estimate(
        self, incoming: Incoming, prompt: Prompt, model: str, hint_tokens: int | None
    ) -> Estimate:
        engines = self._fleet.by_model.get(model, [])
        defaults = {each.kind.default_output_tokens.get(prompt.route) for each in engines}
        blocks = blocks_of(prompt)
        return self._estimators[model].estimate(
            prompt,
            model,
            blocks,
            await self._size(prompt, blocks, model, incoming.credentials),
            hint_tokens=hint_tokens,
            default_limit=defaults.pop() if len(defaults) == 1 else None,
            ignore_max_tokens=incoming.settings.predictor.ignore_max_tokens,
            tenant=incoming.tenant,
        )

    def learn(
        self, estimate: Estimate, summary: Summary, engine: Engine
    ) -> tuple[int | None, int | None]:
        """Return the answer's tokens, in all and for each sequence, where they are known."""
        job, tokens = estimate.job, summary.output_tokens
        if summary.prompt_tokens and not engine.kind.sums_usage:
            tokens = tokens and tokens * job.sequences
        each = max(1, round(tokens / job.sequences)) if tokens else None
        cut = summary.cut or each == job.max_output  # llama.cpp's Responses do not say so.
        self._estimators[job.model].learn(estimate, summary.prompt_tokens, each, cut)
        return tokens, each

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    async def _size(
        self, prompt: Prompt, blocks: Blocks, model: str, credentials: Headers
    ) -> Count:
        if prompt.token_ids:
            return Count(sum(map(len, prompt.token_ids)), counted=True, whole=True)
        estimator = self._estimators[model]
        if not (history := estimator.histories.find(blocks)):
            guess = estimator.ratio.estimate(prompt)
            tokens = await self._count(prompt, guess, model, credentials)
            return Count(guess) if tokens is None else Count(tokens, counted=True, whole=True)
        guess = round(len(history.rest) * history.tokens_per_byte)
        hard = any(each.kind.hard for each in self._fleet.by_model.get(model, []))
        if guess > history.tokens * _ESTIMATED_SHARE or (hard and guess):
            rest = _in_the_form_of(prompt, history.rest)
            if tokens := await self._count(rest, history.tokens + guess, model, credentials):
                tokens += TOKENS_PER_MESSAGE * max(0, history.rest_pieces - 1) * len(rest.messages)
                return Count(history.tokens + tokens, counted=True)
        return Count(history.tokens + guess, remembered_tokens=history.tokens)

    async def _count(
        self, prompt: Prompt, guess: int, model: str, credentials: Headers
    ) -> int | None:
        """None where the `guess` at the whole request's prompt will do, or has to."""
        if prompt.text_bytes > _MAX_COUNTED_BYTES:
            return None
        engines = self._fleet.by_model.get(model, [])
        if tokenizer := next(filter(None, (each.target.tokenizer for each in engines)), None):
            loop = asyncio.get_running_loop()
            return await loop.run_in_executor(self._threads, tokenizer.count, prompt)
        usable = [each for each in engines if each.serving]
        if (
            self._estimators[model].ratio.may_stand_in(prompt)
            and not self._scheduler.waiting
            and any(each.ledger.has_ample_room(_ESTIMATE_MARGIN * guess) for each in usable)
        ):
            return None
        if not usable:
            return None
        return await count_on_engine(random.choice(usable), prompt, credentials)


def _in_the_form_of(prompt: Prompt, data: bytes) -> Prompt:
    """An engine that can count a chat may have no way to count bare text."""
    text = data.decode(errors="ignore")  # A cut may split a character.
    part = Prompt(prompt.route, prompt.model, False, pieces=[text], text_bytes=len(data))
    if prompt.messages:
        part.messages = [{"role": "user", "content": text}]
    else:
        part.texts = [text]
    return part
