"""A request that generates text: it is estimated, waits for its turn, and teaches the predictor."""

import asyncio
import random
import re

from gateway.backends.counting import count_on_engine
from gateway.backends.engine import Engine
from gateway.estimation.estimator import Estimate
from gateway.estimation.prompt import Prompt, parse_body, read_prompt
from gateway.scheduling.job import Job
from gateway.server.exchange import Exchange
from gateway.server.intake import NO_MODEL_YET, read_body
from gateway.server.observer import Summary
from gateway.server.outcomes import Outcome, Refusal, no_engine, shutting_down, unknown_model
from gateway.server.relay import Relay

_ESTIMATE_MARGIN = 2  # The count is skipped only if twice the estimate would still find ample room.
_SLOWDOWN = 4  # An unstreamed answer may take this many times the engine's recent pace.
_LONGEST_ANSWER_TOKENS = 32_768
_MAX_COUNTED_BYTES = 4 << 20  # Tokenizing takes over a hundred times a text's size in memory.
_THREAD_BYTES = 256 << 10  # A larger body is read in a thread, which lets streams go on between.


class ScheduledExchange(Exchange):
    can_wait = True
    _estimate: Estimate | None = None
    _released = False

    def stop(self, refusal: Refusal) -> None:
        super().stop(refusal)
        if self._estimate:
            self.service.dispatcher.refuse(self._estimate.job, refusal)

    async def prepare(self) -> None:
        service, trip, limits = self.service, self.trip, self.settings.limits
        priority = service.access.priority(self.request)
        trip.priority = service.access.classes[priority]
        hint_tokens = self._hint()
        self.body = await read_body(self.request, self.seat, self.settings)
        if not service.fleet.by_model:
            await self._wait_for_an_engine()
        large = len(self.body) > _THREAD_BYTES
        prompt = await asyncio.to_thread(self._read) if large else self._read()
        if (model := service.fleet.model_for(prompt.model)) is None:
            raise unknown_model(prompt.model)
        trip.model = self.model = model
        trip.stream, trip.sequences = prompt.stream, prompt.sequences
        engines = service.fleet.by_model[model]
        if engines and all(trip.route in each.kind.refused_routes for each in engines):
            raise Refusal(Outcome.NOT_FOUND, f"This model's engines do not serve {trip.route}.")
        self.seat.take((model, priority), len(self.body), limits)
        defaults = {each.kind.default_output_tokens.get(trip.route) for each in engines}
        self._estimate = service.estimators[model].estimate(
            prompt,
            model,
            await self._count(prompt, engines),
            hint_tokens=hint_tokens,
            default_limit=defaults.pop() if len(defaults) == 1 else None,
            ignore_max_tokens=self.settings.predictor.ignore_max_tokens,
        )
        job = self._estimate.job
        job.priority, trip.prompt_tokens, trip.forecast = priority, job.prompt_tokens, job.forecast
        service.dispatcher.submit(job)

    async def next_relay(self) -> Relay:
        job, dispatcher = self._job, self.service.dispatcher
        if not (engine := dispatcher.granted(job)):
            began_s, waited_s = self.loop.time(), self.trip.queue_s or 0.0
            try:
                async with asyncio.timeout(self.settings.limits.max_wait_s - waited_s):
                    engine = await dispatcher.turn(job)
            except TimeoutError:
                raise Refusal(Outcome.WAIT_EXPIRED, "The request waited too long.") from None
            finally:
                self.trip.queue_s = waited_s + self.loop.time() - began_s
        self.seat.leave()
        self.trip.queue_s, self.trip.forecast = self.trip.queue_s or 0.0, job.forecast
        relay = Relay(engine, job, self._silence_s(engine))
        dispatcher.on_eviction(job, relay.interrupt)
        return relay

    def step_back(self) -> None:
        assert self.relay
        self.relay.interrupt()
        self.service.dispatcher.retry(self._job)

    def release(self, summary: Summary | None = None) -> None:
        if self._estimate is None or self._released:
            return
        self._released = True
        job, relay = self._job, self.relay
        if relay and relay.running and not (job.streamed or relay.engine.kind.stops_on_hang_up):
            self.service.spawn(self._release_when_ended(relay))
            return
        super().release()
        output_tokens = None
        try:
            if summary and relay:
                output_tokens = self._learn(summary, relay)
        finally:
            self.service.dispatcher.finish(job, output_tokens)

    def own_headers(self) -> dict[str, str]:
        trip, own = self.trip, super().own_headers()
        if trip.forecast:
            own["x-sortedf-queue-ms"] = str(round(1000 * (trip.queue_s or 0)))
            own["x-sortedf-prompt-tokens"] = str(trip.prompt_tokens)
            own["x-sortedf-output-interval"] = f"{trip.forecast.low}-{trip.forecast.high}"
        return own

    @property
    def _job(self) -> Job:
        assert self._estimate
        return self._estimate.job

    def _read(self) -> Prompt:
        return read_prompt(self.trip.route, parse_body(self.body))

    def _hint(self) -> int | None:
        hint = self.request.headers.get("x-sortedf-output-hint")
        if hint is not None and not re.fullmatch(r"[1-9][0-9]{0,8}", hint):
            raise Refusal(Outcome.BAD_REQUEST, "x-sortedf-output-hint must be a count of tokens.")
        return int(hint) if hint else None

    async def _wait_for_an_engine(self) -> None:
        """No engine has said yet which models there are."""
        fleet, settings = self.service.fleet, self.settings
        self._read()  # A bad request need not wait.
        self.seat.take(NO_MODEL_YET, len(self.body), settings.limits)
        limit_s = settings.limits.max_wait_s
        try:
            async with asyncio.timeout(
                limit_s if fleet.discovers else min(limit_s, settings.timeouts.outage_s)
            ):
                while not fleet.by_model:
                    if self.service.draining:
                        raise shutting_down()
                    await self.service.dispatcher.fleet_changed.wait()
        except TimeoutError:
            raise no_engine() from None
        self.trip.queue_s = self.loop.time() - self.trip.began_s

    async def _count(self, prompt: Prompt, engines: list[Engine]) -> int | None:
        """The prompt's tokens apart from media, or None to go by the learned ratio."""
        if prompt.token_ids:
            return sum(map(len, prompt.token_ids))
        if prompt.text_bytes > _MAX_COUNTED_BYTES:
            return None
        if tokenizer := next(filter(None, (each.target.tokenizer for each in engines)), None):
            return await self.loop.run_in_executor(self.service.counters, tokenizer.count, prompt)
        ratio = self.service.estimators[self.model].ratio
        usable = [each for each in engines if each.serving]
        if ratio.may_stand_in(prompt) and not self.service.dispatcher.scheduler.waiting:
            tokens = _ESTIMATE_MARGIN * ratio.estimate(prompt)
            if any(each.ledger.has_ample_room(tokens) for each in usable):
                return None
        if not usable:
            return None
        return await count_on_engine(random.choice(usable), prompt, self.credentials)

    def _silence_s(self, engine: Engine) -> float:
        silence_s, job = self.settings.timeouts.silence_s, self._job
        if job.streamed:
            return silence_s
        context = engine.ledger.capacity.context_tokens or _LONGEST_ANSWER_TOKENS
        tokens = min(job.stated_max_output or context, context)
        return silence_s + _SLOWDOWN * tokens * engine.ledger.pace.step_s

    def _learn(self, summary: Summary, relay: Relay) -> int | None:
        """Return the answer's tokens for each sequence, where they are known."""
        assert self._estimate
        trip, tokens = self.trip, summary.output_tokens
        if not self._estimate.counted:
            trip.prompt_tokens = summary.prompt_tokens or trip.prompt_tokens
        if summary.prompt_tokens and not relay.engine.kind.sums_usage:
            tokens = tokens and tokens * trip.sequences
        trip.output_tokens = tokens
        each = max(1, round(tokens / trip.sequences)) if tokens else None
        cut = summary.cut or each == self._job.max_output  # llama.cpp's Responses do not say so.
        estimator = self.service.estimators[self.model]
        estimator.learn(self._estimate, summary.prompt_tokens, each, cut)
        return each

    async def _release_when_ended(self, relay: Relay) -> None:
        """The engine goes on generating for a client that has gone, so the memory stays taken."""
        try:
            await relay.until_ended()
        finally:
            relay.interrupt()
            self.service.dispatcher.finish(self._job)
