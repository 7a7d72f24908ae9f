"""Lets answers of unknown length share a cache whose overflow would fail them all (llama.cpp).

A request is a guest if the cache could not hold it and the others at their longest. All answers
grow by a token a step, so the steps until an overflow are known, and a guest leaves before then.
It runs again later, with room for its longest answer. The oldest request never has to leave.
"""

import asyncio
import math

import orjson

from gateway.dialects.fields import parse_body
from gateway.dialects.responses import RESPONSES
from gateway.scheduling.engine.kv import longest_output
from gateway.scheduling.job import Job
from gateway.server.forwarding.relay import Relay
from gateway.server.outcomes import Outcome, Refusal

_USED_SHARE = 0.9  # Counts may be estimates, and a hang-up takes the engine a moment.
_AMPLE_TOKENS = 2048  # With this much room, a stream is not held back in case it has to leave.
_OVERFLOW = b"context size has been exceeded"


class Guest:
    def __init__(self, job: Job, relay: Relay) -> None:
        state = relay.engine.state
        self._job, self._state, self._relay = job, state, relay
        self._allowed_tokens = self._steps_left()
        self._had_to_leave = False
        if job.streamed and self._allowed_tokens < longest_output(job, state.capacity):
            relay.withheld = self._allowed_tokens < max(_AMPLE_TOKENS, 2 * job.forecast.high)
            relay.on_tokens = self._check

    def limited(self, body: bytes) -> bytes:
        """The engine does not notice when an unstreamed request is hung up on."""
        if not self._needs_limit:
            return body
        key = "max_output_tokens" if self._job.route == RESPONSES else "max_tokens"
        limits = {key: int(self._allowed_tokens), "n_predict": int(self._allowed_tokens)}
        try:
            return orjson.dumps(parse_body(body) | limits)
        except orjson.JSONEncodeError:  # Nested too deeply to write out again.
            return body

    def must_run_again(self, first_time: bool) -> bool:
        """Once the relay is ready or has ended. If so, the job now asks for all its room.

        An overflow that could not be foreseen is forgiven only the `first_time`.
        """
        job, relay = self._job, self._relay
        if relay.meant_status == 500:
            if again := _OVERFLOW in relay.held_end().lower():
                relay.engine.overflowed()
                again = first_time
        elif self._needs_limit and relay.status == 200:
            summary = relay.summary()
            again = summary.cut or (summary.output_tokens or 0) >= self._allowed_tokens
        else:
            again = self._had_to_leave
        if again:
            job.stated_max_output = longest_output(job, self._state.capacity)
        return again

    @property
    def _needs_limit(self) -> bool:
        job = self._job
        return not job.streamed and self._allowed_tokens < longest_output(job, self._state.capacity)

    def _check(self) -> None:
        job, relay = self._job, self._relay
        if next(iter(self._state.jobs), job) is job:
            relay.on_tokens = None
            relay.release()
        elif (made := job.progress.tokens / job.sequences) >= self._allowed_tokens:
            self._allowed_tokens = made + self._steps_left()  # Others may have ended since.
            if self._allowed_tokens <= made + 1:
                self._had_to_leave = not relay.ready
                full = Refusal(Outcome.STREAM_BROKEN, "The engine has no room for a longer answer.")
                relay.interrupt(full if relay.ready else None)

    def _steps_left(self) -> float:
        state = self._state
        state.advance(asyncio.get_running_loop().time())
        room = state.capacity.kv_tokens - (state.kv.used_tokens - state.kv.own_tokens)
        held = most = 0.0
        for job in state.jobs:
            prompts = job.choices * job.prompt_tokens
            held += prompts + job.sequences * state.produced(job)
            most += prompts + job.sequences * longest_output(job, state.capacity)
        if most <= room or next(iter(state.jobs), self._job) is self._job:
            return math.inf
        return max(1, (_USED_SHARE * room - held) // state.own_sequences)
