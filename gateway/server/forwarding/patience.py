"""How long an attempt may be silent. Silence is a fault only where nothing explains it."""

from dataclasses import dataclass

from gateway.backends.engine import Engine
from gateway.config.settings import Settings
from gateway.scheduling.job import Job

_SLOWDOWN = 4  # Unseen tokens may take this many times the engine's recent pace.
_LONGEST_ANSWER_TOKENS = 32_768


@dataclass(slots=True)
class Patience:
    engine: Engine
    job: Job | None
    settings: Settings
    hides_output: bool  # The request lets the model think unseen, or gather a tool call.

    def has_run_out(self, heard_s: float, now_s: float) -> bool:
        engine, job, allowed_s = self.engine, self.job, self.settings.timeouts.silence_s
        if job and now_s - heard_s >= allowed_s:
            working = now_s - self._worked_at_s() < allowed_s
            if working or not job.streamed or (self.hides_output and not engine.health.problem):
                allowed_s += self._generation_s(job)
            if working:  # It may have been queued or preempted inside the engine.
                queued_s = max(0, engine.queued_at_s - heard_s)
                allowed_s += min(queued_s, self.settings.limits.max_wait_s)
        return now_s - heard_s >= allowed_s

    def _worked_at_s(self) -> float:
        """By its metrics, its answers, or its other streams."""
        others = (each.progress for each in self.engine.state.jobs if each is not self.job)
        return max([self.engine.worked_at_s, *(e.last_token_s for e in others if e.tokens)])

    def _generation_s(self, job: Job) -> float:
        state = self.engine.state
        context = state.capacity.context_tokens or _LONGEST_ANSWER_TOKENS
        tokens = min(job.stated_max_output or context, context)
        if self.engine.health.problem:  # Some servers answer no probe while they generate.
            tokens = min(tokens, job.forecast.high)
        return _SLOWDOWN * tokens * state.meter.step_s
