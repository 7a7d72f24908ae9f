"""What a job that yields may add to an engine, so that interactive jobs still meet their goals.

Background jobs yield, and with goals so does a class below one that has traffic. Each running job
adds some seconds to every step: its decoding, and its prompt spread over its answer. A goal for
later tokens limits the sum. With no goal, background jobs may add a quarter of a step's base time,
which makes the others a quarter slower at any load.
"""

from collections.abc import Iterable

from gateway.scheduling.engine.ledger import Ledger
from gateway.scheduling.job import Job
from gateway.scheduling.policy import Policy

_SLOWER = 1 / 4
_START = 0.85  # Of a goal or of the memory. The rest is room for the next interactive jobs.


class Goals:
    def __init__(self, policy: Policy) -> None:
        self._ttft_s, self._tpot_s = policy.ttft_goal_s, policy.tpot_goal_s
        self.are_set = bool(self._ttft_s or self._tpot_s)

    def leave_room_for(self, job: Job, ledger: Ledger, protected: int, now_s: float) -> bool:
        """`protected` is the priority of the lowest class that the job yields to."""
        batch, (cached, shared) = ledger.batch, ledger.cache.match(job)
        sequences = ledger.sequences + job.sequences
        room = ledger.memory.room(sequences, ledger.share)
        if not any(each.priority > protected for each in ledger.jobs):
            added_s = 0.0  # Even one that is too large for the goals must run some time.
        elif sequences <= _START * ledger.slots and ledger.reservations.fits(
            job, shared, _START * room
        ):
            added_s = batch.work_s(job, cached) / job.forecast.mean
        else:
            return False
        return (
            now_s >= ledger.paced_until_s
            and not batch.queued_prompts()
            and self._spare_s(ledger, protected, _START) >= added_s
        )

    def pace(self, job: Job, ledger: Ledger, now_s: float) -> None:
        """Prompts in a row would stall short answers, though the mean step kept to its goal."""
        base_s = ledger.step_time.terms.base_s
        share = 1 - base_s / (base_s + max(self._allowed_s(base_s, _START), _SLOWER * base_s))
        began_s = max(ledger.paced_until_s, now_s - 2 * ledger.step_s)
        ledger.paced_until_s = began_s + ledger.batch.work_s(job, job.state.cached_tokens) / share

    def in_the_way(self, ledger: Ledger, protected: int, now_s: float) -> Iterable[Job]:
        """The yielding jobs of which one should be taken back."""
        yielding = [job for job in ledger.jobs if job.priority > protected]
        if len(yielding) in (0, len(ledger.jobs)):
            return ()
        is_crowded = len(yielding) > 1 and self._spare_s(ledger, protected, 1 / _START) < 0
        if is_crowded or ledger.reservations.overflows(ledger.budget_tokens):
            return yielding
        prompts = ledger.batch.queued_prompts()
        is_late = self._ttft_s and any(
            job.priority <= protected and prompt.due_s > job.state.arrival_s + _START * self._ttft_s
            for job, prompt in prompts.items()
        )
        return [job for job in prompts if is_late and job.priority > protected]

    def _allowed_s(self, base_s: float, margin: float) -> float:
        if self._tpot_s:
            return min(1, margin) * self._tpot_s - base_s
        return max(1, margin) * _SLOWER * base_s

    def _spare_s(self, ledger: Ledger, protected: int, margin: float) -> float:
        batch = ledger.batch
        counted = (job for job in ledger.jobs if self._tpot_s or job.priority > protected)
        added_s = sum(map(batch.added_s, counted))
        if self._tpot_s:
            added_s += ledger.step_time.decode_s(batch.other_sequences, batch.other_tokens)
        return self._allowed_s(ledger.step_time.terms.base_s, margin) - added_s
