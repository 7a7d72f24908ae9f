"""Tells the other replicas which prompts went to which engine, and hears the same from them.

Each start and end of a job is an entry of its own, which is read once and expires with its lease.
It holds hashes and sizes only. Replicas that know no such entries pass over them.
"""

from array import array
from base64 import b64decode, b64encode
from collections import deque
from itertools import count
from typing import Any

from gateway.scheduling.forecast import Forecast
from gateway.scheduling.job import Job, Prefix
from gateway.scheduling.scheduler import Scheduler
from gateway.sharing.store import Change, Write

_SUBJECT = "turn:"
_VERSION = 1
_MAX_UNSENT = 1024


class SharedTurns:
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._unsent: deque[Write] = deque(maxlen=_MAX_UNSENT)
        self._numbers = count()
        self._started: dict[tuple[str, int], Job] = {}  # The others' jobs, by replica and number.

    def publish(self, job: Job, engine: str, output_tokens: int | None = None) -> None:
        """Of its start, or with `output_tokens` of its end."""
        if job.prefix.keys:
            blocks = b64encode(array("q", [*job.prefix.keys, *job.prefix.ends])).decode()
            sizes = job.prompt_tokens, output_tokens
            names = job.state.number, job.model, engine, job.tenant, job.session
            self._unsent.append(
                Write(f"{_SUBJECT}{next(self._numbers)}", [_VERSION, *names, *sizes, blocks])
            )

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
                self._apply(each.replica, each.payload[1:], now_s, each.age_s)
        return [each for each in changes if not each.subject.startswith(_SUBJECT)]

    def _apply(self, replica: str, fields: list[Any], now_s: float, age_s: float) -> None:
        number, model, engine, tenant, session, prompt_tokens, output_tokens, blocks = fields
        if not (job := self._started.pop((replica, number), None)):
            numbers = array("q", b64decode(blocks))
            prefix = Prefix(numbers[: len(numbers) // 2], numbers[len(numbers) // 2 :])
            job = Job(model, prompt_tokens, Forecast.exact(1), prefix=prefix)
            job.session, job.tenant = session, tenant
            self._scheduler.other_started(job, engine, now_s, age_s)
        if output_tokens is not None:
            self._scheduler.other_ended(job, engine, output_tokens, now_s, age_s)
            return
        self._started[replica, number] = job
        if len(self._started) > _MAX_UNSENT:
            del self._started[next(iter(self._started))]
