"""The first moments of a burst, when the engines still have room and there is no backlog yet.

Sent at once, the burst's first few documents would fill the cache ahead of every question that
comes a millisecond later. So once the burst is unmistakable, large prompts wait for the rest of it.
"""

import math

from gateway.scheduling.job import Job

_PAUSE_STEPS = 1  # A burst has ended when nothing arrives for this long.
_LONGEST_STEPS = 10
_BURST_SHARE = 1 / 4  # Of all engines' budgets. No steady load that they can serve comes so fast.
_LARGE_SHARE = 1 / 32  # Of one engine's.


class Onset:
    def __init__(self) -> None:
        self._first_step = self._last_step = -math.inf
        self._tokens = 0

    def arrived(self, job: Job, step: float, backlog_is_empty: bool) -> None:
        if not self._lasts(step):
            if not backlog_is_empty:
                return
            self._first_step, self._tokens = step, 0
        self._last_step = step
        self._tokens += job.prompt_tokens - job.shared_tokens

    def delays(self, job: Job, step: float, budget: float, engines: int) -> bool:
        return (
            self._tokens > _BURST_SHARE * budget * engines
            and job.prompt_tokens - job.shared_tokens > _LARGE_SHARE * budget
            and self._lasts(step)
        )

    def _lasts(self, step: float) -> bool:
        return step < min(self._last_step + _PAUSE_STEPS, self._first_step + _LONGEST_STEPS)
