"""A request that generates text: it is estimated, waits for its turn, and teaches the predictor."""

import asyncio
import re
from collections.abc import Callable

from gateway.backends.engine import Engine
from gateway.backends.fleet import Fleet
from gateway.dialects import read_prompt
from gateway.dialects.fields import parse_body
from gateway.dialects.prompt import Prompt
from gateway.dialects.summary import Summary
from gateway.estimation.estimator import Estimate
from gateway.server.admission.base import Admission
from gateway.server.admission.dispatcher import Dispatcher
from gateway.server.admission.sizing import Sizer
from gateway.server.intake.incoming import Incoming
from gateway.server.intake.limits import NO_MODEL_YET
from gateway.server.outcomes import Outcome, Refusal, no_engine, shutting_down, unknown_model

_THREAD_BYTES = 256 << 10  # A larger body is read in a thread, which lets streams go on between.


class QueuedAdmission(Admission):
    def __init__(
        self,
        incoming: Incoming,
        fleet: Fleet,
        sizer: Sizer,
        dispatcher: Dispatcher,
        draining: Callable[[], bool],
    ) -> None:
        self._incoming = incoming
        self._record = incoming.record
        self._fleet = fleet
        self._sizer = sizer
        self._dispatcher = dispatcher
        self._draining = draining
        self._estimate: Estimate | None = None
        self._engine: Engine | None = None

    async def enter(self) -> None:
        incoming, fleet, record = self._incoming, self._fleet, self._record
        priority = incoming.access.priority(incoming.request)
        record.priority = incoming.access.classes[priority]
        hint_tokens = self._hint()
        await incoming.read_body()
        if not fleet.by_model:
            await self._wait_for_an_engine()
        large = len(incoming.body) > _THREAD_BYTES
        prompt = await asyncio.to_thread(self._read) if large else self._read()
        if (model := fleet.model_for(prompt.model)) is None:
            raise unknown_model(prompt.model)
        record.model = self.model = model
        record.stream, record.sequences = prompt.stream, prompt.sequences
        engines = fleet.by_model[model]
        if engines and all(record.route in each.kind.refused_routes for each in engines):
            raise Refusal(Outcome.NOT_FOUND, f"This model's engines do not serve {record.route}.")
        incoming.slot.take((model, priority), len(incoming.body), incoming.settings.limits)
        self._estimate = await self._sizer.estimate(incoming, prompt, model, hint_tokens)
        self.job = job = self._estimate.job
        job.priority = priority
        record.prompt_tokens, record.forecast = job.prompt_tokens, job.forecast
        self._dispatcher.submit(job)

    async def next_engine(self) -> Engine:
        incoming, job, record = self._incoming, self.job, self._record
        assert job
        if not (engine := self._dispatcher.granted(job)):
            began_s, waited_s = incoming.loop.time(), record.queue_s or 0.0
            try:
                async with asyncio.timeout(incoming.settings.limits.max_wait_s - waited_s):
                    engine = await self._dispatcher.turn(job)
            except TimeoutError:
                raise Refusal(Outcome.WAIT_EXPIRED, "The request waited too long.") from None
            finally:
                record.queue_s = waited_s + incoming.loop.time() - began_s
        incoming.slot.leave()
        record.queue_s, record.forecast = record.queue_s or 0.0, job.forecast
        self._engine = engine
        return engine

    def step_back(self) -> None:
        assert self.job
        self._dispatcher.retry(self.job)

    def release(self, summary: Summary | None = None) -> None:
        if not (estimate := self._estimate):
            return
        output_tokens = None
        try:
            if summary and self._engine:
                output_tokens = self._sizer.learn(estimate, summary, self._engine, self._record)
        finally:
            self._dispatcher.finish(estimate.job, output_tokens)

    def on_eviction(self, callback: Callable[[], None]) -> None:
        assert self.job
        self._dispatcher.on_eviction(self.job, callback)

    def stop(self, refusal: Refusal) -> None:
        if self.job:
            self._dispatcher.refuse(self.job, refusal)

    def _read(self) -> Prompt:
        return read_prompt(self._record.route, parse_body(self._incoming.body))

    def _hint(self) -> int | None:
        hint = self._incoming.request.headers.get("x-sortedf-output-hint")
        if hint is not None and not re.fullmatch(r"[1-9][0-9]{0,8}", hint):
            raise Refusal(Outcome.BAD_REQUEST, "x-sortedf-output-hint must be a count of tokens.")
        return int(hint) if hint else None

    async def _wait_for_an_engine(self) -> None:
        """No engine has said yet which models there are."""
        fleet, settings = self._fleet, self._incoming.settings
        self._read()  # A bad request need not wait.
        self._incoming.slot.take(NO_MODEL_YET, len(self._incoming.body), settings.limits)
        limit_s = settings.limits.max_wait_s
        try:
            async with asyncio.timeout(
                limit_s if fleet.discovers else min(limit_s, settings.timeouts.outage_s)
            ):
                while not fleet.by_model:
                    if self._draining():
                        raise shutting_down()
                    await self._dispatcher.fleet_changed.wait()
        except TimeoutError:
            raise no_engine() from None
        self._record.queue_s = self._incoming.loop.time() - self._record.began_s
