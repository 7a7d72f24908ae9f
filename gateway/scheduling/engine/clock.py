"""A gateway sees no decode steps, so it counts each engine's from the tokens that it relays."""

from gateway.scheduling.engine.steptime import Terms

_FASTEST_STEP_S = 0.0002
MEMORY = 256  # How many recent steps, answers or turns an estimate rests on.


class StepClock:
    def __init__(self, fixed_step_s: float | None = None) -> None:
        self.step_s = fixed_step_s or Terms().base_s
        self.step = 0.0
        self._fixed = fixed_step_s is not None
        self._read_s: float | None = None
        self._seconds = self._tokens = 0.0

    def advance(self, now_s: float) -> float:
        """Return the seconds since the last call."""
        elapsed_s = 0.0 if self._read_s is None else now_s - self._read_s
        self.step += elapsed_s / self.step_s
        self._read_s = now_s
        return elapsed_s

    def observe(self, seconds: float, tokens: float, running: int) -> None:
        """Some of the `running` sequences took `seconds`, summed over them, to make `tokens`."""
        if self._fixed:
            return
        kept = 1 / (1 + tokens / (MEMORY * max(1, running)))
        self._seconds = self._seconds * kept + seconds
        self._tokens = self._tokens * kept + tokens
        if self._tokens:
            self.step_s = max(self._seconds / self._tokens, _FASTEST_STEP_S)

    def restart(self, step_s: float) -> None:
        self.step_s, self._seconds, self._tokens = max(step_s, _FASTEST_STEP_S), 0.0, 0.0
