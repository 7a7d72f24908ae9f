"""A request that generates text: it is estimated, waits for its turn, and teaches the predictor."""

import asyncio
import math
from collections.abc import Callable
from functools import partial

from gateway.backends.engine import Engine
from gateway.config.settings import BACKGROUND
from gateway.dialects import DIALECTS
from gateway.dialects.prompt import Prompt
from gateway.dialects.summary import Summary
from gateway.estimation.estimator import Estimate
from gateway.scheduling.job import Job
from gateway.server.admission.base import Admission
from gateway.server.admission.context import fit_to_context
from gateway.server.admission.parts import Parts
from gateway.server.admission.quota import limit_of
from gateway.server.admission.stored import Stored
from gateway.server.intake import hints
from gateway.server.intake.incoming import Incoming
from gateway.server.intake.limits import NO_MODEL_YET
from gateway.server.outcomes import (
    OVERLOAD,
    Outcome,
    Refusal,
    deadline_unreachable,
    no_engine,
    shutting_down,
    unknown_model,
)
from gateway.server.stages import next_stage
from gateway.server.telemetry.record import NO_ENGINE, QUOTA
from gateway.sharing.window import Amount

_QUICKEST_ANSWER_S = 0.001  # Of any engine, even one that has not been timed yet.
_LONGEST_RETRY_AFTER_S = 60  # SDKs ignore a longer one, or give up.


class QueuedAdmission(Admission):
    def __init__(self, incoming: Incoming, parts: Parts) -> None:
        self._incoming = incoming
        self._parts, self._fleet, self._dispatcher = parts, parts.fleet, parts.dispatcher
        self._priority = 0
        self._estimate: Estimate | None = None
        self._engine: Engine | None = None

    async def enter(self) -> None:
        try:
            await self._enter()
        except Refusal as refusal:
            raise self._with_retry_after(refusal) from None

    async def next_engine(self) -> Engine:
        job, loop = self.job, self._incoming.loop
        assert job
        if not (engine := self._dispatcher.granted(job)):
            began_s, waited_s = loop.time(), self.queue_s or 0.0
            outage = not self._has_an_engine()
            limits = self._incoming.settings.limits
            limit_s = limits.max_background_wait_s if job.background else limits.max_wait_s
            try:
                engine = await self._turn(job, limit_s - waited_s)
            except Refusal as refusal:
                raise self._with_retry_after(refusal) from None
            finally:
                self.queue_s = waited_s + loop.time() - began_s
                outage = outage or not self._has_an_engine()
                self.waited_for = NO_ENGINE if outage else job.state.held_by or self.waited_for
                self._tell_client(job)
        self._incoming.slot.leave()
        self.queue_s = self.queue_s or 0.0
        if job.forecast is not self.forecast:
            self._tell_client(job)
        self.sent_s = loop.time() - self._incoming.began_s
        if self._incoming.on_sent:
            self._incoming.on_sent()
        self._engine, self.tokens_per_event = (
            engine,
            self._parts.event_sizes.tokens_per_event(engine),
        )
        return engine

    def step_back(self) -> None:
        assert self.job
        self._dispatcher.retry(self.job)

    def release(self, summary: Summary | None = None) -> None:
        if not (self.job and (estimate := self._estimate)):
            return
        output_tokens = None
        try:
            if summary and self._engine:
                output_tokens = self._learn(estimate, summary, self._engine)
        finally:
            if output_tokens:  # A resumed job has the answer's start in its prompt.
                resumed_at = self.job.prompt_tokens - estimate.job.prompt_tokens
                output_tokens = max(1, output_tokens - resumed_at)
            self._dispatcher.finish(self.job, output_tokens)

    def replace_job(self, job: Job) -> None:
        assert self.job
        self._dispatcher.finish(self.job)
        self.job = job
        self._dispatcher.submit(job)

    def on_eviction(self, callback: Callable[[], None]) -> None:
        assert self.job
        self._dispatcher.on_eviction(self.job, callback)

    def stop(self, refusal: Refusal) -> None:
        if self.job:
            self._dispatcher.refuse(self.job, refusal)

    async def _enter(self) -> None:
        incoming, headers = self._incoming, self._incoming.request.headers
        settings = incoming.settings
        incoming.identify()
        self._priority = incoming.access.priority(incoming.request, incoming.key)
        self.priority = incoming.access.classes[self._priority]
        self.deadline_s = hints.deadline_s(headers) or settings.deadlines_s.get(self.priority)
        if incoming.batched:
            self._move_to_background()
        hint_tokens = hints.output_hint_tokens(headers)
        await incoming.read_body()
        if not self._fleet.by_model:
            await self._wait_for_an_engine()
        read = DIALECTS[incoming.route].read_prompt
        job = await self._parts.bodies.use(incoming, read, partial(self._size, hint_tokens))
        if limit := limit_of(incoming):
            await self._take_quota(job, limit)
        await next_stage()
        self._submit(job)

    async def _size(self, hint_tokens: int | None, prompt: Prompt) -> Job:
        incoming = self._incoming
        if prompt.flex:
            self._move_to_background()
        engines = await self._choose_model(prompt)
        incoming.hold((self.model, self._priority), len(incoming.body))
        session, pinned = (
            hints.session(incoming.request.headers, incoming.tenant, prompt.session),
            None,
        )
        if (previous := prompt.previous_response_id) and (
            stored := await self._stored(previous, engines)
        ):
            prompt.stored_tokens, pinned = stored.tokens, stored.engine_url
            # A chain of responses is a session, whether or not its client names one.
            session = session or stored.session or hints.session({}, "", previous)
        await next_stage()
        view = self._parts.views[self.model]
        self._estimate = await self._parts.sizer.estimate(incoming, prompt, view, hint_tokens)
        self.first_job = job = self._estimate.job
        self.prompt_tokens, job.session, job.pinned_engine = job.prompt_tokens, session, pinned
        if not incoming.settings.observe:
            fit_to_context(self._estimate, prompt, view.longest_prompt)
        return job

    async def _take_quota(self, job: Job, limit: Amount) -> None:
        incoming, demotes = self._incoming, self._incoming.settings.quotas.excess == BACKGROUND
        if demotes and self.background:
            return
        # Only a client's own limit makes sure that parallel requests cannot overshoot.
        tokens = job.prompt_tokens + job.sequences * (self.max_tokens or job.forecast.high)
        patience_s = 0 if demotes else min(self._useful_s(), incoming.settings.limits.max_wait_s)
        self.charge = charge = self._parts.new_charge()
        try:
            wait_s = await charge.reserve(incoming, limit, tokens, job.prompt_tokens, patience_s)
        except Refusal:
            if not demotes:
                raise
            self._move_to_background()
            incoming.hold((self.model, self._priority), len(incoming.body))
            return
        if wait_s:
            self.waited_for, began_s = QUOTA, incoming.loop.time()
            try:
                async with incoming.interruptible(None):
                    await asyncio.sleep(wait_s)
            finally:
                self.queue_s = (self.queue_s or 0) + incoming.loop.time() - began_s

    def _move_to_background(self) -> None:
        """It has a queue of its own there, and the deadline of its former class does not apply."""
        incoming = self._incoming
        self._priority = len(incoming.access.classes)
        self.priority, self.background = BACKGROUND, True
        self.deadline_s = hints.deadline_s(incoming.request.headers)

    async def _choose_model(self, prompt: Prompt) -> list[Engine]:
        route = self._incoming.route
        if (model := await self._fleet.find_model(prompt.model)) is None:
            raise unknown_model(prompt.model)
        self.model = model
        self._incoming.stream, self.sequences = prompt.stream, prompt.sequences
        self.max_tokens, self.hides_output = prompt.max_tokens, prompt.hides_output
        engines = self._fleet.by_model[model]
        if engines and all(route in each.kind.refused_routes for each in engines):
            raise Refusal(Outcome.NOT_FOUND, f"This model's engines do not serve {route}.")
        return engines

    async def _stored(self, response_id: str, engines: list[Engine]) -> Stored | None:
        stored = await self._parts.stored.find(response_id, engines, self._incoming.credentials)
        engine = next((each for each in engines if stored and each.url == stored.engine_url), None)
        if not stored or not engine:
            return None  # Any engine can say that it has no such response.
        if not engine.serving:
            raise Refusal(Outcome.NO_ENGINE, "The engine that has the previous response is down.")
        return stored

    def _submit(self, job: Job) -> None:
        incoming = self._incoming
        job.priority, job.background = self._priority, self.background
        job.tenant, job.tenant_weight, _ = incoming.slot.tenant
        if self._useful_s() < _QUICKEST_ANSWER_S:
            raise deadline_unreachable()
        if self.deadline_s:  # The scheduler counts from now.
            job.deadline_s = self.deadline_s - (incoming.loop.time() - self._incoming.began_s)
        self.job = job
        self._tell_client(job)
        self._dispatcher.submit(job)

    def _tell_client(self, job: Job) -> None:
        self.forecast, headers = job.forecast, self._incoming.answer_headers
        headers["x-sortedf-queue-ms"] = str(round(1000 * (self.queue_s or 0)))
        headers["x-sortedf-prompt-tokens"] = str(self.prompt_tokens)
        headers["x-sortedf-output-interval"] = f"{job.forecast.low}-{job.forecast.high}"

    def _has_an_engine(self) -> bool:
        return any(each.state.open for each in self._fleet.by_model.get(self.model, ()))

    async def _turn(self, job: Job, limit_s: float) -> Engine:
        # The scheduler refuses sooner, but only while it has an engine to plan for.
        useful_s = math.inf if job.deadline_s is None else self._useful_s()
        try:
            async with self._incoming.interruptible(min(limit_s, useful_s)):
                return await self._dispatcher.turn(job)
        except TimeoutError:
            if useful_s < limit_s:
                raise deadline_unreachable() from None
            raise Refusal(Outcome.WAIT_EXPIRED, "The request waited too long.") from None

    def _useful_s(self) -> float:
        """How long it is until the deadline."""
        if not self.deadline_s or self._incoming.settings.observe:
            return math.inf
        return self._incoming.began_s + self.deadline_s - self._incoming.loop.time()

    def _learn(self, estimate: Estimate, summary: Summary, engine: Engine) -> int | None:
        """Return the answer's tokens for each sequence, where they are known."""
        job = estimate.job
        self.output_tokens, each = self._parts.sizer.learn(
            estimate, summary, engine, self._incoming.loop.time()
        )
        if not estimate.counted:
            self.prompt_tokens = summary.prompt_tokens or self.prompt_tokens
        self.cached_tokens = summary.cached_tokens
        self._parts.event_sizes.learn(engine, summary, self._incoming.credentials)
        if summary.response_id:
            tokens = (summary.prompt_tokens or job.prompt_tokens) + (summary.output_tokens or 0)
            self._parts.stored.remember(
                summary.response_id, Stored(engine.url, tokens, job.session)
            )
        return each

    def _with_retry_after(self, refusal: Refusal) -> Refusal:
        """The time that the model's engines need for what waits in this class and above."""
        if refusal.outcome in OVERLOAD and self.model:
            view = self._parts.views[self.model]
            if (work_s := view.work_s.get(self._priority)) is None:
                pool = self._dispatcher.scheduler.pools.get(self.model)
                backlogs = pool.backlogs(self._priority) if pool else ()
                work_s = view.work_s[self._priority] = sum(each.work_s for each in backlogs)
            wait_s = min(work_s / max(1, len(view.serving)), _LONGEST_RETRY_AFTER_S)
            refusal.retry_after_s = max(1, math.ceil(wait_s))
        return refusal

    async def _wait_for_an_engine(self) -> None:
        """No engine has said yet which models there are."""
        fleet, settings = self._fleet, self._incoming.settings
        read = DIALECTS[self._incoming.route].read_prompt  # A bad request need not wait.
        self._incoming.stream = await self._parts.bodies.read(
            self._incoming, lambda body: read(body).stream
        )
        self.waited_for, limit_s = NO_ENGINE, settings.limits.max_wait_s
        if not fleet.discovers:
            limit_s = min(limit_s, settings.timeouts.outage_s)
        self._incoming.hold(NO_MODEL_YET, len(self._incoming.body))
        useful_s = self._useful_s()
        try:
            async with self._incoming.interruptible(min(limit_s, useful_s)):
                while not fleet.by_model:
                    if self._parts.draining():
                        raise shutting_down()
                    await self._dispatcher.fleet_changed.wait()
        except TimeoutError:
            raise (deadline_unreachable() if useful_s < limit_s else no_engine()) from None
        self.queue_s = self._incoming.loop.time() - self._incoming.began_s
