"""How many prompts an address of unknown size can have under way, found as TCP finds a link's rate.

A prompt is under way until its first token. One that takes little longer than prompts sent alone
widens the window, and a late one narrows it by how late it is. So the window narrows only if the
mean has risen, however much single prompts vary. Each size has a window of its own, so a question
never waits for documents. An unstreamed answer shows no first token, and is not counted.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from gateway.scheduling.engine.clock import StepClock
from gateway.scheduling.engine.steptime import StepTime
from gateway.scheduling.job import Job

_ALIKE = 4  # Prompts within this factor of each other share a window.
_LATE = 2  # Times the mean when alone.
_LATE_STEPS = 3  # Other requests' work may come in between.
_SHARE_OF_WAIT = 0.03  # The longer requests wait here, the more queueing inside is worth a try.
_GIVEN_UP = 8  # Times its due time. It may be thinking unseen, or be on an engine that hangs.
_SAMPLES = 8
_TYPICAL = StepTime()


@dataclass(slots=True)
class _Size:
    limit: float = _ALIKE
    slowness: float = 1.0  # Of first tokens sent alone, beside a typical engine's.
    least_slowness: float = math.inf  # Of the latest of those.
    samples: int = 0

    def note_alone(self, slowness: float) -> None:
        """It rises sooner than it falls, since too low a mean would hold requests back."""
        self.samples += 1
        self.least_slowness = min(slowness, self.least_slowness * (1 + 1 / _SAMPLES))
        if self.samples == 1 or slowness < self.slowness:
            self.slowness += (slowness - self.slowness) / min(self.samples, _SAMPLES)
        else:  # It may have queued behind some that were given up on.
            self.slowness = min((self.slowness + slowness) / 2, 2 * self.slowness)


class _Sent(NamedTuple):
    sent_s: float
    typical_s: float
    due_s: float
    beside: int  # Like prompts that were under way.
    alone: bool  # Whether there was no larger one either.


class Window:
    def __init__(self, clock: StepClock) -> None:
        self._clock = clock
        self._sizes: dict[int, _Size] = defaultdict(_Size)
        self._sent: dict[Job, _Sent] = {}

    def is_full_for(self, job: Job, now_s: float) -> bool:
        return job.streamed and self._under_way(job, now_s)[0] >= int(self._size(job).limit)

    def engines(self, job: Job, together_s: float) -> float:
        """How many there seem to be, if all of them `together` compute its prompt in that time."""
        size = self._size(job)
        alone_s = size.least_slowness * _typical_s(job) if size.samples else 0.0
        return max(1, alone_s / (together_s + self._clock.step_s))

    def add(self, job: Job, now_s: float) -> None:
        if job.streamed:
            due_s = _LATE * self._size(job).slowness * _typical_s(job)
            due_s += _LATE_STEPS * self._clock.step_s
            beside, behind = self._under_way(job, now_s)
            self._sent[job] = _Sent(now_s, _typical_s(job), due_s, beside, not (beside or behind))

    def remove(self, job: Job) -> None:
        sent, first_token_s = self._sent.pop(job, None), job.progress.first_token_s
        if not sent or first_token_s is None:
            return
        size, seconds = self._size(job), first_token_s - sent.sent_s
        if sent.alone:
            size.note_alone(seconds / sent.typical_s)
        if 2 * (sent.beside + 1) <= size.limit:  # A window that is not used proves nothing.
            return
        lateness = seconds / (sent.due_s + _SHARE_OF_WAIT * (sent.sent_s - job.state.arrival_s))
        if lateness <= 1 or not (sent.beside and size.samples):
            size.limit += 1
        elif size.limit < _ALIKE and size.samples < _SAMPLES:
            size.limit = 1  # The few that were sent alone may have been quick by chance.
        else:
            # All that were sent together report the same queue, and may only halve the window.
            least = min(size.limit, (sent.beside + 1) / 2)
            size.limit = max(least, size.limit - (lateness - 1))

    def _under_way(self, job: Job, now_s: float) -> tuple[int, bool]:
        """How many prompts like the job's there are, and whether there is a larger one."""
        for begun in [each for each in self._sent if each.progress.tokens]:
            self.remove(begun)
        own_s = _typical_s(job)
        ratios = [
            each.typical_s / own_s
            for each in self._sent.values()
            if now_s - each.sent_s < _GIVEN_UP * each.due_s
        ]
        return sum(1 / _ALIKE <= each <= _ALIKE for each in ratios), max(ratios, default=0) > _ALIKE

    def _size(self, job: Job) -> _Size:
        return self._sizes[int(math.log(_typical_s(job) / _TYPICAL.terms.base_s, _ALIKE))]


def _typical_s(job: Job) -> float:
    return _TYPICAL.terms.base_s + _TYPICAL.compute_s(0, job.prompt_tokens)
