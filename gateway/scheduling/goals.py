"""What background work may add to an engine, so that interactive jobs still meet their goals."""

import math

from gateway.scheduling.engine.ledger import Ledger
from gateway.scheduling.job import Job
from gateway.scheduling.policy import Policy

_LIVE_S = 60
_SLOWER = 1 / 4
_PEAK = 1.5
_START = 0.85
_OF_GOAL = 0.95
_SHORT_TOKENS = 50


class Goals:
    def __init__(self, policy: Policy) -> None:
        self._ttft_s, self._tpot_s = policy.ttft_goal_s, policy.tpot_goal_s
        self.interactive_s = -math.inf

    def apply_to(self, job: Job, now_s: float) -> bool:
        return job.background and now_s - self.interactive_s < _LIVE_S

    def leave_room_for(self, job: Job, ledger: Ledger, now_s: float) -> bool:
        if ledger.is_in_doubt:
            return True
        batch = ledger.batch
        if now_s < ledger.paced_until_s or batch.queued_prompts():
            return False
        spare_s = self._spare_s(ledger)
        if self._tpot_s:
            spare_s -= (1 - _OF_GOAL) * self._tpot_s + batch.spread_s(_SHORT_TOKENS)
        if not any(each.background for each in ledger.jobs):
            return spare_s > 0  # Even a job that is too large for the goals must run some time.
        cached, shared = ledger.cache.match(job)
        return (
            spare_s >= batch.work_s(job, cached) / job.forecast.mean
            and ledger.sequences + job.sequences <= _START * ledger.slots
            and ledger.reservations.fits(job, shared, _START * ledger.budget_tokens)
        )

    def pace(self, job: Job, ledger: Ledger, now_s: float) -> None:
        """Prompts in a row would stall short answers, though the mean step kept to its goal."""
        base_s = ledger.step_time.terms.base_s
        allowed_s = max(self._allowed_s(base_s), base_s / 16)
        work_s = ledger.batch.work_s(job, job.state.cached_tokens)
        step_s = max(ledger.step_s, base_s + allowed_s)
        ledger.paced_until_s = (
            max(ledger.paced_until_s, now_s - work_s) + work_s * step_s / allowed_s
        )

    def in_the_way(self, ledger: Ledger) -> set[Job]:
        """The background jobs of which one should be taken back."""
        yielding = {job for job in ledger.jobs if job.background}
        if not yielding or sum(job.sequences for job in yielding) == ledger.sequences:
            return set()
        if ledger.reservations.overflows(ledger.budget_tokens):
            return yielding
        prompts = ledger.batch.queued_prompts()
        is_late = self._ttft_s and any(
            not job.background and prompt.due_s > job.state.arrival_s + _START * self._ttft_s
            for job, prompt in prompts.items()
        )
        return yielding & prompts.keys() if is_late else set()

    def _allowed_s(self, base_s: float) -> float:
        return self._tpot_s - base_s if self._tpot_s else _SLOWER * base_s

    def _spare_s(self, ledger: Ledger) -> float:
        """What may still be added to each step."""
        batch = ledger.batch
        if self._tpot_s:
            others_s = ledger.step_time.decode_s(batch.other_sequences, batch.other_tokens)
            added_s = batch.added_s(ledger.jobs) + others_s
        else:
            # The pace keeps the average, so at any one moment there may be half as much again.
            added_s = batch.added_s([job for job in ledger.jobs if job.background]) / _PEAK
        return self._allowed_s(ledger.step_time.terms.base_s) - added_s
