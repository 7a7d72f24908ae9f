"""Sizes a request: counts its prompt, estimates its answer, and learns from the real one."""

from concurrent.futures import ThreadPoolExecutor

from gateway.backends.counting import count_on_engine
from gateway.backends.engine import Engine
from gateway.dialects.prompt import Prompt
from gateway.dialects.summary import Summary
from gateway.estimation.estimator import Count, Estimate
from gateway.estimation.prefix import Blocks, blocks_of
from gateway.estimation.ratio import TOKENS_PER_MESSAGE
from gateway.estimation.store import Estimators
from gateway.scheduling.engine.state import EngineState
from gateway.scheduling.scheduler import Scheduler
from gateway.server.admission.models import ModelView
from gateway.server.intake.incoming import Incoming

_ESTIMATE_MARGIN = 2  # The count is skipped only if twice the estimate would still find ample room.
_MAX_COUNTED_BYTES = 4 << 20  # Tokenizing takes over a hundred times a text's size in memory.
_MAX_COUNTED_MESSAGES = 4096
_COUNTING_THREADS = 4
_LESSONS_PER_S = 50  # A settled predictor's whole memory is renewed in seconds even so.
_ESTIMATED_SHARE = 1 / 4  # A history may grow by this much before its new part is counted.


class Sizer:
    def __init__(self, estimators: Estimators, scheduler: Scheduler) -> None:
        self._estimators = estimators
        self._scheduler = scheduler
        self._second = self._answers = 0
        self._threads = ThreadPoolExecutor(_COUNTING_THREADS, "count")

    async def estimate(
        self, incoming: Incoming, prompt: Prompt, view: ModelView, hint_tokens: int | None
    ) -> Estimate:
        model, blocks = view.model, blocks_of(prompt)
        count = await self._size(incoming, prompt, blocks, view)
        if count.tokens + (prompt.max_tokens or 0) > view.longest_prompt:
            prompt.length_forced = False  # Most engines refuse it, so none is emptied for it.
        return self._estimators[model].estimate(
            prompt,
            model,
            blocks,
            count,
            hint_tokens=hint_tokens,
            default_limit=view.default_limits.get(prompt.route),
            ignore_max_tokens=incoming.settings.predictor.ignore_max_tokens,
            tenant=incoming.tenant,
        )

    def learn(
        self, estimate: Estimate, summary: Summary, engine: Engine, now_s: float
    ) -> tuple[int | None, int | None]:
        """Return the answer's tokens, in all and for each sequence, where they are known."""
        job, tokens = estimate.job, summary.output_tokens
        if summary.prompt_tokens and not engine.kind.sums_usage:
            tokens = tokens and tokens * job.sequences
        each = max(1, round(tokens / job.sequences)) if tokens else None
        cut = summary.cut or each == job.max_output  # llama.cpp's Responses do not say so.
        self._answers = self._answers + 1 if int(now_s) == self._second else 1
        self._second, hurried = int(now_s), self._answers > _LESSONS_PER_S
        self._estimators[job.model].learn(estimate, summary.prompt_tokens, each, cut, hurried)
        return tokens, each

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    async def _size(
        self, incoming: Incoming, prompt: Prompt, blocks: Blocks, view: ModelView
    ) -> Count:
        if prompt.token_ids:
            return Count(sum(map(len, prompt.token_ids)), counted=True, whole=True)
        estimator = self._estimators[view.model]
        if not (history := estimator.histories.find(blocks)):
            guess = estimator.ratio.estimate(prompt)
            tokens = await self._count(incoming, prompt, guess, view)
            return Count(guess) if tokens is None else Count(tokens, counted=True, whole=True)
        guess = round(len(history.rest) * history.tokens_per_byte)
        if guess > history.tokens * _ESTIMATED_SHARE or (view.overflow_is_fatal and guess):
            rest = _in_the_form_of(prompt, history.rest)
            if tokens := await self._count(incoming, rest, history.tokens + guess, view):
                tokens += TOKENS_PER_MESSAGE * max(0, history.rest_pieces - 1) * len(rest.messages)
                return Count(history.tokens + tokens, counted=True)
        return Count(history.tokens + guess, remembered_tokens=history.tokens)

    async def _count(
        self, incoming: Incoming, prompt: Prompt, guess: int, view: ModelView
    ) -> int | None:
        """None where the `guess` at the whole request's prompt will do, or has to."""
        if prompt.text_bytes > _MAX_COUNTED_BYTES or len(prompt.messages) > _MAX_COUNTED_MESSAGES:
            return None
        if view.tokenizer:
            return await incoming.loop.run_in_executor(self._threads, view.tokenizer.count, prompt)
        engines = view.some()
        if self._estimators[view.model].ratio.may_stand_in(prompt):
            if (incoming.batched or prompt.flex) and not view.overflow_is_fatal:
                return None
            if not self._others_wait(view.model, len(incoming.access.classes)) and any(
                _has_ample_room(each.state, _ESTIMATE_MARGIN * guess) for each in engines
            ):
                return None
        return await count_on_engine(engines[0], prompt, incoming.credentials) if engines else None

    def _others_wait(self, model: str, classes: int) -> bool:
        """Background work does not count, as some of it waits all day."""
        pool = self._scheduler.pools.get(model)
        return pool is not None and pool.waiting(classes - 1) > 0


def _has_ample_room(state: EngineState, tokens: int) -> bool:
    """Whether so many tokens would leave half of the budget free, so a miscount is harmless."""
    is_roomy = state.spare_tokens - tokens > state.budget_tokens / 2
    return is_roomy and not state.capacity.overflow_is_fatal


def _in_the_form_of(prompt: Prompt, data: bytes) -> Prompt:
    """An engine that can count a chat may have no way to count bare text."""
    text = data.decode(errors="ignore")  # A cut may split a character.
    part = Prompt(prompt.route, prompt.model, False, pieces=[text], text_bytes=len(data))
    if prompt.messages:
        part.messages = [{"role": "user", "content": text}]
    else:
        part.texts = [text]
    return part
