"""The gateway's own scheduler and predictor, fed what a live gateway would see."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from gateway.dialects import read_prompt
from gateway.dialects.chat import CHAT
from gateway.estimation.output import Features, Predictor, extract
from gateway.estimation.output.prompt_features import prompt_features
from gateway.scheduling.capacity import Capacity
from gateway.scheduling.forecast import Forecast
from gateway.scheduling.job import Job, Prefix
from gateway.scheduling.ledger import Ledger
from gateway.scheduling.memory import Report
from gateway.scheduling.pace import Pace
from gateway.scheduling.policy import Policy
from gateway.scheduling.scheduler import MAX_EVICTIONS, Scheduler
from loadgen.engine.model import EngineModel
from loadgen.request import Request
from loadgen.simulator.flight import Flight

_MODEL = "model"
_REPORT_EVERY_S = 1.0


@dataclass(frozen=True)
class Gateway:
    policy: Policy
    oracle: Callable[[Request], Forecast] | None = None  # Takes the predictor's place.
    history: Sequence[Request] = ()  # What the predictor has learned from before the run.
    streamed: bool = True


def exact_lengths(request: Request) -> Forecast:
    return Forecast.exact(max(1, request.output_tokens))


class Gated:
    def __init__(self, engines: Sequence[EngineModel], gateway: Gateway) -> None:
        self._gateway = gateway
        self._ideal = gateway.policy.as_printed
        self._engines = {self._ledger(engine): engine for engine in engines}
        self._scheduler = Scheduler(gateway.policy)
        self._scheduler.set_ledgers({_MODEL: list(self._engines)})
        self._predictor = Predictor()
        for request in gateway.history:
            self._predictor.learn(_features(request), request.output_tokens)
        self._flights: dict[Job, Flight] = {}
        self._jobs: dict[Flight, Job] = {}
        self._features: dict[Job, Features] = {}
        self._report_due_s = math.inf if self._ideal else 0.0
        self.evictions = 0

    @property
    def waiting(self) -> int:
        return self._scheduler.waiting

    def arrive(self, flight: Flight, now_s: float) -> None:
        if oracle := self._gateway.oracle:
            job = Job(_MODEL, flight.prompt_tokens, oracle(flight.request))
        else:
            features = _features(flight.request)
            predict = partial(self._predictor.predict, features)
            job = Job(_MODEL, flight.prompt_tokens, predict(), predict)
            self._features[job] = features
        job.streamed = self._gateway.streamed
        if keys := flight.prefix_keys:
            block = flight.prefix_key_tokens
            job.prefix = Prefix(keys, range(block, block * len(keys) + 1, block))
        self._flights[job], self._jobs[flight] = flight, job
        self._scheduler.submit(job, now_s, at_once=not self._ideal)
        if job.ledger:
            self._send(job, now_s)

    def advanced(self, flights: Sequence[Flight], now_s: float) -> None:
        if self._gateway.streamed:
            for flight in flights:
                progress = self._jobs[flight].progress
                progress.tokens, progress.seen = flight.produced, not self._ideal
                progress.first_token_s, progress.last_token_s = flight.record.first_token_s, now_s
        for flight in [each for each in flights if each.produced >= each.output_tokens]:
            job = self._jobs.pop(flight)
            del self._flights[job]
            if job in self._features:
                self._predictor.learn(self._features.pop(job), flight.output_tokens)
            self._scheduler.finish(job, now_s, flight.output_tokens)

    def dispatch(self, now_s: float) -> None:
        if now_s >= self._report_due_s:
            self._report_due_s = now_s + _REPORT_EVERY_S
            for ledger, engine in self._engines.items():
                counts = len(engine.running), len(engine.waiting)
                ledger.observe(
                    Report(*counts, engine.used_tokens / engine.spec.usable_tokens), now_s
                )
        for job in self._scheduler.admit(now_s):
            self._send(job, now_s)
        if self._gateway.policy.optimistic:
            self._evict(now_s)

    def _send(self, job: Job, now_s: float) -> None:
        assert job.ledger
        flight = self._flights[job]
        flight.record.queue_s = now_s - flight.record.arrival_s
        self._engines[job.ledger].add(flight)

    def _evict(self, now_s: float) -> None:
        for ledger, engine in self._engines.items():
            limit = math.inf if self._ideal else MAX_EVICTIONS
            for job in self._scheduler.evictions(ledger, now_s, limit):
                old = self._flights[job]
                engine.abort(old)
                old.evicted = True
                del self._jobs[old]
                self._flights[job] = flight = Flight.of(old.request, old.record)
                self._jobs[flight] = job
                self.evictions += 1

    def _ledger(self, engine: EngineModel) -> Ledger:
        spec, optimistic = engine.spec, self._gateway.policy.optimistic
        if self._ideal:
            unlimited = Capacity(spec.kv_tokens, 1, sys.maxsize, sys.maxsize)
            return Ledger("engine", unlimited, optimistic, Pace(fixed_step_s=1.0))
        # Only what vLLM tells a gateway. It does not tell its limits on sequences or prefill.
        capacity = Capacity(
            spec.usable_tokens, spec.block_tokens, prefix_caching=spec.prefix_caching
        )
        return Ledger("engine", capacity, optimistic)


def _features(request: Request) -> Features:
    if request.messages is None:
        return extract(system="", text="", prompt_tokens=request.prompt_tokens)
    prompt = read_prompt(CHAT, {"messages": request.messages})
    return prompt_features(prompt, request.prompt_tokens, max_tokens=None)
