"""Sends each request at its planned time, however many are open.

Only a session's later turn waits: for the answer before it, and then for its pause.
"""

import asyncio
import time
from collections.abc import Sequence
from itertools import cycle

from gateway.files.limit import raise_limit
from loadgen.client.options import LoadOptions
from loadgen.client.progress import Tally
from loadgen.client.prompts import request_body, request_headers
from loadgen.client.reply import Failure, Reply
from loadgen.client.sampling import take_sample
from loadgen.client.senders import Send, aiohttp_sender, open_session, openai_sender
from loadgen.client.target import Target, discover
from loadgen.engine import FINGERPRINT
from loadgen.request import Request
from loadgen.results import Record, Result
from loadgen.workload.turns import Turn, link_turns

_REAL_OWNERS = ("vllm", "sglang", "llamacpp")
_TIMER_RESOLUTION_S = 0.001
_STARTS_BETWEEN_READS = 32  # In a burst, early answers are read while later requests start.
_MAX_DETAIL_CHARS = 300


async def run_load(
    requests: Sequence[Request],
    urls: str | Sequence[str],
    options: LoadOptions | None = None,
    *,
    label: str = "run",
    tally: Tally | None = None,
    stop: asyncio.Event | None = None,
) -> Result:
    """Send to the URLs in turn. Records are in order of arrival.

    Setting `stop` ends the run early: open requests fail as interrupted, and unsent ones get no
    record.
    """
    options = options or LoadOptions()
    raise_limit()
    targets = [await discover(url, options) for url in ([urls] if isinstance(urls, str) else urls)]
    settings = {"model": targets[0].model, "urls": [each.public_url for each in targets]}
    result = Result(
        label, options.settings | settings, [], lengths_visible=not options.hide_lengths
    )
    requests = sorted(requests, key=lambda each: each.arrival_s)
    sender = openai_sender if options.client == "openai" else aiohttp_sender
    async with (
        sender([each.url for each in targets], options) as send,
        asyncio.TaskGroup() as tasks,
    ):
        run = _Run(result, targets, options, send, tally or Tally(len(requests)))
        sending = tasks.create_task(run.send_all(requests))
        stopping = tasks.create_task((stop or asyncio.Event()).wait())
        sampling = tasks.create_task(run.sample())
        await asyncio.wait([sending, stopping], return_when=asyncio.FIRST_COMPLETED)
        result.interrupted = not sending.done()
        for task in (sending, stopping, sampling):
            task.cancel()
    return result


class _Run:
    def __init__(
        self, result: Result, targets: list[Target], options: LoadOptions, send: Send, tally: Tally
    ) -> None:
        self._result, self._targets, self._options = result, targets, options
        self._rotation = cycle(targets)
        self._send, self._tally = send, tally
        self._start_s = time.monotonic()

    async def send_all(self, requests: Sequence[Request]) -> None:
        async with asyncio.TaskGroup() as tasks:
            for number, turn in enumerate(each for each in link_turns(requests) if not each.waits):
                await self._until(turn.request.arrival_s)
                tasks.create_task(self._converse(turn))
                if number % _STARTS_BETWEEN_READS == 0:
                    await asyncio.sleep(0)

    async def _converse(self, first: Turn) -> None:
        record = await self._send_one(first, first.request.arrival_s)
        for turn in first.followers:
            if record.error:
                record = Record.planned(turn, self._options.deadline_s)
                record.never_sent(self._clock())
                self._result.records.append(record)
                self._tally.sent += 1
                self._tally.failed += 1
            else:
                arrival_s = (record.finished_s or 0) + (turn.request.pause_s or 0)
                await self._until(arrival_s)
                record = await self._send_one(turn, arrival_s)

    async def _until(self, at_s: float) -> None:
        while (wait_s := at_s - self._clock()) > 0:
            await asyncio.sleep(max(wait_s, _TIMER_RESOLUTION_S))

    async def sample(self) -> None:
        urls = [each.url for each in self._targets]
        async with open_session(self._options) as session:
            while self._options.sample_every_s:
                if sample := await take_sample(session, urls, self._clock()):
                    self._result.samples.append(sample)
                await asyncio.sleep(self._options.sample_every_s)

    async def _send_one(self, turn: Turn, arrival_s: float) -> Record:
        options, tally = self._options, self._tally
        request, target = turn.request, next(self._rotation)
        own_model = request.model if request.model in target.models else None
        body = request_body(turn, options.model or own_model or target.model, options)
        record = Record.planned(turn, options.deadline_s)
        record.arrival_s, record.sent_s = arrival_s, self._clock()
        self._result.records.append(record)
        tally.sent += 1
        reply = Reply(record, self._clock, options.stream and not request.background)
        try:
            async with asyncio.timeout(None if request.background else options.timeout_s):
                await self._send(target.url, body, request_headers(turn, options), reply)
            reply.on_end()
        except asyncio.CancelledError:
            record.error = "interrupted"
            raise
        except TimeoutError:
            record.error = "timeout"
        except Failure as failure:
            record.error = failure.kind
            if detail := failure.detail:
                detail = detail.replace(options.api_key, "***") if options.api_key else detail
                tally.first_details.setdefault(failure.kind, detail[:_MAX_DETAIL_CHARS])
        record.finished_s = self._clock()
        if record.error:
            tally.failed += 1
            return record
        tally.completed += 1
        if reply.fingerprint == FINGERPRINT:
            self._result.engine = "simulated"
        elif self._result.engine == "unknown" and (
            reply.fingerprint or target.owner in _REAL_OWNERS
        ):
            self._result.engine = "real"
        return record

    def _clock(self) -> float:
        return time.monotonic() - self._start_s
