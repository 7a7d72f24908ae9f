"""Tells the other replicas which prompts went to which engine, and hears the same from them.

Each start and end of a job is an entry of its own, which is read once and expires with its lease.
It holds hashes, sizes and names, and no text. Replicas that know no such entries pass over them.
"""

import math
from array import array
from base64 import b64decode, b64encode
from collections import deque
from itertools import count
from typing import NamedTuple

from gateway.scheduling.job import Forecast, Job, Prefix
from gateway.scheduling.scheduler import Scheduler
from gateway.sharing.store import Change, Write

_SUBJECT = "turn:"
_VERSION = 1
_MAX_UNSENT = 1024
_MAX_STARTED = 1024


class _Entry(NamedTuple):
    """Stored as a list, after the version."""

    number: int  # The same for a job's start and its end.
    model: str
    engine: str
    priority: int
    tenant: str
    tenant_weight: float
    session: int | None
    sequences: int
    prompt_tokens: int
    output_tokens: int | None  # None at its start.
    blocks: str  # Their keys and then their ends, as 64-bit numbers in base 64.

    def job(self, classes: float) -> Job:
        numbers = array("q", b64decode(self.blocks))
        return Job(
            self.model,
            self.prompt_tokens,
            Forecast.exact(1),
            sequences=self.sequences,
            priority=self.priority,
            prefix=Prefix(numbers[: len(numbers) // 2], numbers[len(numbers) // 2 :]),
            session=self.session,
            tenant=self.tenant,
            tenant_weight=self.tenant_weight,
            background=self.priority >= classes,
        )


class SharedTurns:
    def __init__(self, scheduler: Scheduler) -> None:
        self.classes = math.inf  # How many there are. Background work comes after them.
        self._scheduler = scheduler
        self._unsent: deque[Write] = deque(maxlen=_MAX_UNSENT)
        self._numbers = count()
        self._started: dict[tuple[str, int], Job] = {}  # The others' jobs, by replica and number.

    def publish(self, job: Job, engine: str, output_tokens: int | None = None) -> None:
        """Of its start, or with `output_tokens` of its end."""
        if job.prefix.keys or job.tenant:
            names = job.model, engine, job.priority, job.tenant, job.tenant_weight, job.session
            sizes = job.sequences, job.prompt_tokens, output_tokens
            blocks = b64encode(array("q", [*job.prefix.keys, *job.prefix.ends])).decode()
            entry = _Entry(job.state.number, *names, *sizes, blocks)
            self._unsent.append(Write(f"{_SUBJECT}{next(self._numbers)}", [_VERSION, *entry]))

    def take_writes(self) -> list[Write]:
        writes = list(self._unsent)
        self._unsent.clear()
        return writes

    def read(self, changes: list[Change], now_s: float) -> list[Change]:
        """Return the changes that are about something else."""
        turns = [each for each in changes if each.subject.startswith(_SUBJECT)]
        # Entries of one round trip have one age, and their numbers give their order.
        turns.sort(key=lambda each: (-each.age_s, len(each.subject), each.subject))
        for each in turns:
            if each.payload[0] == _VERSION:
                self._apply(each.replica, _Entry(*each.payload[1:]), now_s, each.age_s)
        return [each for each in changes if not each.subject.startswith(_SUBJECT)]

    def _apply(self, replica: str, entry: _Entry, now_s: float, age_s: float) -> None:
        if not (job := self._started.pop((replica, entry.number), None)):
            self._scheduler.remote_started(
                job := entry.job(self.classes), entry.engine, now_s, age_s
            )
        if entry.output_tokens is not None:
            self._scheduler.remote_finished(job, entry.engine, entry.output_tokens, now_s, age_s)
            return
        self._started[replica, entry.number] = job
        if len(self._started) > _MAX_STARTED:  # A job whose client hung up has no end.
            del self._started[next(iter(self._started))]
