"""What a job that yields may add to an engine, so that interactive jobs still meet their goals.

Background jobs yield, and with goals so does a class below one that has traffic. Each running job
adds some seconds to every step: its decoding, and its prompt spread over its answer. A goal for
later tokens limits the sum. With no goal, background jobs may add a quarter of a step's base time,
which makes the others a quarter slower at any load. That is an average over the interactive jobs:
more is added while few of them come, and less while many do.
"""

from gateway.scheduling.engine.clock import MEMORY
from gateway.scheduling.engine.ledger import Ledger
from gateway.scheduling.job import Job
from gateway.scheduling.policy import Policy
from gateway.scheduling.traffic import Traffic

_SLOWER = 1 / 4
_START = 0.85  # Of the memory, the slots or a first token's goal. The rest is for the next jobs.
_OF_GOAL = 0.95
_SHORT_TOKENS = 50  # An answer so short should still meet its goal, though prompts come at random.


class Goals:
    def __init__(self, policy: Policy) -> None:
        self._ttft_s, self._tpot_s = policy.ttft_goal_s, policy.tpot_goal_s
        self.are_set = bool(self._ttft_s or self._tpot_s)
        self.traffic = Traffic()

    def protected_from(self, job: Job, now_s: float) -> int | None:
        """The priority of the lowest class that the job yields to."""
        if not (job.background or self.are_set):
            return None
        return max(
            (each for each in self.traffic.classes(now_s) if each < job.priority), default=None
        )

    def leave_room_for(self, job: Job, ledger: Ledger, protected: int, now_s: float) -> bool:
        if ledger.is_in_doubt:
            return True
        batch = ledger.batch
        pace, allowed_s = ledger.pace, self._allowed_s(ledger.step_time.terms.base_s, now_s)
        if not self._tpot_s:
            decode_s = batch.decode_s(each for each in ledger.jobs if each.priority > protected)
            pace.until_s += min(now_s - pace.counted_s, 1) * decode_s / allowed_s
            pace.counted_s = now_s
        if now_s < pace.until_s or batch.queued_prompts():
            return False
        spare_s = self._spare_s(ledger, protected, now_s)
        if self._tpot_s:
            spare_s -= (1 - _OF_GOAL) * self._tpot_s + batch.spread_s(_SHORT_TOKENS)
        if not any(each.priority > protected for each in ledger.jobs):
            return spare_s > 0  # Even a job that is too large for the goals must run some time.
        cached, shared = ledger.cache.match(job)
        sequences = ledger.sequences + job.sequences
        room_tokens = _START * ledger.budget_tokens
        return (
            spare_s >= batch.work_s(job, cached) / job.forecast.mean
            and sequences <= _START * ledger.slots
            and ledger.reservations.fits(job, shared, room_tokens)
        )

    def pace(self, job: Job, ledger: Ledger, now_s: float) -> None:
        """Prompts in a row would stall short answers, though the mean step kept to its goal."""
        base_s, state = ledger.step_time.terms.base_s, job.state
        allowed_s = max(self._allowed_s(base_s, now_s), _SLOWER**2 * base_s)
        if self._tpot_s:
            work_s, step_s = ledger.batch.work_s(job, state.cached_tokens), self._tpot_s
        else:  # Its decoding is counted as it happens.
            work_s = ledger.step_time.prefill_s(state.cached_tokens, 0, job.prompt_tokens)
            step_s = max(ledger.step_s, base_s + allowed_s)
        began_s = max(ledger.pace.until_s, now_s - (work_s if self._tpot_s else MEMORY * base_s))
        ledger.pace.until_s = began_s + work_s * step_s / allowed_s

    def in_the_way(self, ledger: Ledger, protected: int, now_s: float) -> set[Job]:
        """The yielding jobs of which one should be taken back."""
        yielding = {job for job in ledger.jobs if job.priority > protected}
        if not yielding or sum(job.sequences for job in yielding) == ledger.sequences:
            return set()
        if ledger.reservations.overflows(ledger.budget_tokens):
            return yielding
        prompts = ledger.batch.queued_prompts()
        is_late = self._ttft_s and any(
            job.priority <= protected and prompt.due_s > job.state.arrival_s + _START * self._ttft_s
            for job, prompt in prompts.items()
        )
        return yielding & prompts.keys() if is_late else set()

    def _allowed_s(self, base_s: float, now_s: float) -> float:
        if self._tpot_s:
            return self._tpot_s - base_s
        return _SLOWER * self.traffic.quietness(now_s) * base_s

    def _spare_s(self, ledger: Ledger, protected: int, now_s: float) -> float:
        """What may still be added to each step."""
        batch = ledger.batch
        if self._tpot_s:
            others_s = ledger.step_time.decode_s(batch.other_sequences, batch.other_tokens)
            added_s = batch.added_s(ledger.jobs) + others_s
        else:
            # The pace keeps the average, so at any one moment there may be half as much again.
            added_s = batch.added_s([job for job in ledger.jobs if job.priority > protected]) / 1.5
        return self._allowed_s(ledger.step_time.terms.base_s, now_s) - added_s
