"""The calls into the gateway's own scheduler, with only what a live gateway would see."""

import math
import sys
from collections.abc import Callable, Sequence

from gateway.scheduling.engine.calibration import Capacity, Report
from gateway.scheduling.engine.state import EngineState
from gateway.scheduling.engine.step_model import Terms
from gateway.scheduling.job import Job
from gateway.scheduling.scheduler import Scheduler
from loadgen.engine.model import EngineModel
from loadgen.simulator.flight import Flight
from loadgen.simulator.jobs import MODEL, Gateway, Jobs
from loadgen.workload.turns import Turn

_UNKNOWN = Capacity(1 << 26, max_sequences=1 << 26, size_unknown=True)
_REPORT_EVERY_S = 1.0


class Gated:
    def __init__(
        self,
        engines: Sequence[EngineModel],
        gateway: Gateway,
        on_refusal: Callable[[Turn, float, str], None],
    ) -> None:
        self._gateway, self._on_refusal = gateway, on_refusal
        self._ideal = gateway.policy.as_printed
        self._engines = (
            {EngineState("url", _UNKNOWN, gateway.policy.optimistic): engines}
            if gateway.one_url
            else {self._state(each, f"engine-{n}"): [each] for n, each in enumerate(engines)}
        )
        self._scheduler = Scheduler(gateway.policy)
        self._scheduler.set_engines({MODEL: list(self._engines)}, 0.0)
        self._intake = Jobs(gateway)
        self._flights: dict[Job, Flight] = {}
        self._jobs: dict[Turn, Job] = {}
        self._report_due_s = math.inf if self._ideal or gateway.one_url else 0.0
        self.due_s = math.inf  # When `dispatch` is needed, if nothing else happens before.
        self.evictions = 0

    @property
    def waiting(self) -> int:
        return self._scheduler.waiting

    def arrive(self, flight: Flight, now_s: float) -> None:
        job = self._intake.open(flight)
        self._flights[job], self._jobs[flight.turn] = flight, job
        self._scheduler.submit(job, now_s, at_once=not self._ideal)
        if self._scheduler.engine_of(job):
            self._send(job, now_s)

    def abandon(self, turn: Turn, now_s: float) -> None:
        self._end(self._jobs[turn], now_s).withdraw()

    def refuse(self, job: Job, now_s: float) -> None:
        self._on_refusal(self._end(job, now_s).turn, now_s, "HTTP 429")

    def advanced(self, flights: Sequence[Flight], ended: Sequence[Flight], now_s: float) -> None:
        for flight in flights:
            if (job := self._jobs[flight.turn]).streamed:
                progress = job.progress
                progress.tokens, progress.seen = flight.produced, not self._ideal
                progress.first_token_s, progress.last_token_s = flight.record.first_token_s, now_s
        for flight in ended:
            self._end(self._jobs[flight.turn], now_s, flight.output_tokens)

    def dispatch(self, now_s: float) -> None:
        if now_s >= self._report_due_s:
            self._report_due_s = now_s + _REPORT_EVERY_S
            for state, (engine,) in self._engines.items():
                state.observe(_report(engine), now_s)
        decisions = self._scheduler.step(now_s)
        for job in decisions.refuse:
            self.refuse(job, now_s)
        for job in decisions.preempt:
            aborted = self._flights[job]
            aborted.withdraw()
            self._flights[job] = Flight.of(aborted.turn, aborted.record)
            self.evictions += 1
        for job in decisions.start:
            self._send(job, now_s)
        self.due_s = decisions.wake_at_s

    def _send(self, job: Job, now_s: float) -> None:
        state, flight = self._scheduler.engine_of(job), self._flights[job]
        assert state
        flight.record.queue_s = now_s - flight.record.arrival_s
        flight.send_to(min(self._engines[state], key=lambda e: len(e.running) + len(e.waiting)))

    def _end(self, job: Job, now_s: float, output_tokens: int | None = None) -> Flight:
        flight = self._flights.pop(job)
        del self._jobs[flight.turn]
        self._intake.close(job, flight.turn.request if output_tokens else None)
        self._scheduler.finish(job, now_s, output_tokens)
        return flight

    def _state(self, engine: EngineModel, name: str) -> EngineState:
        spec, optimistic = engine.spec, self._gateway.policy.optimistic
        if self._ideal:
            unlimited = Capacity(spec.kv_tokens, 1, sys.maxsize, sys.maxsize)
            return EngineState(name, unlimited, optimistic, Terms(1.0, 0, 0, 0, 0))
        # Only what vLLM tells a gateway. It does not tell its limits on sequences or prefill.
        capacity = Capacity(
            spec.usable_tokens,
            spec.block_tokens,
            context_tokens=spec.longest_tokens,
            prefix_caching=spec.prefix_caching,
        )
        return EngineState(name, capacity, optimistic)


def _report(engine: EngineModel) -> Report:
    usage = engine.used_tokens / engine.spec.usable_tokens
    return Report(len(engine.running), len(engine.waiting), usage)
