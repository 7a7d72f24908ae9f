"""What one stream keeps in case its engine dies, and what it asks of the next."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import orjson

from gateway.backends.counting import count_on_engine
from gateway.backends.engine import Engine
from gateway.dialects import read_prompt
from gateway.dialects.chat import CHAT
from gateway.dialects.completions import COMPLETIONS
from gateway.dialects.fields import mapping, parse_body
from gateway.dialects.prompt import Prompt
from gateway.dialects.summary import Summary
from gateway.scheduling.job import Job
from gateway.server.admission.base import Admission
from gateway.server.forwarding.resuming.continuation import (
    can_continue,
    continued_body,
    continued_job,
)
from gateway.server.forwarding.resuming.memory import Allowance, ResumeMemory
from gateway.server.forwarding.resuming.seam import Seam
from gateway.server.forwarding.resuming.template import examine
from gateway.server.forwarding.resuming.transcript import UNREAD_BYTES, Transcript
from gateway.server.intake.incoming import Incoming

_LEAD = "a\n"  # A count with and without the text cancels the tokens that engines put in front.


class Rest(NamedTuple):
    """More is to be generated."""

    body: bytes
    job: Job
    seam: Seam | None


class Ending(NamedTuple):
    """The client has all the text, and lacks only the last events."""

    events: bytes
    summary: Summary


class Resumption:
    def __init__(
        self, incoming: Incoming, job: Job, transcript: Transcript, allowance: Allowance
    ) -> None:
        self.transcript = transcript
        self._body = incoming.body
        self._credentials = incoming.credentials
        self._first_job = job
        self._breaks_left = incoming.settings.limits.max_attempts - 1
        self._allowance = allowance

    @classmethod
    def of(
        cls,
        incoming: Incoming,
        admission: Admission,
        memory: ResumeMemory,
        write: Callable[[bytes], None],
    ) -> "Resumption | None":
        """The body is looked at closely only after a break, which few streams have."""
        job, allowance = admission.job, Allowance(memory)
        if not job or job.route not in (CHAT, COMPLETIONS) or job.sequences > 1:
            return None
        if admission.hides_output or not allowance.grow(len(incoming.body) + UNREAD_BYTES):
            return None
        return cls(incoming, job, Transcript(job.route, write, allowance), allowance)

    def suits(self, engine: Engine) -> bool:
        needs_continuing = self._first_job.route == CHAT and self.transcript.text
        return engine.kind.continues_messages or not needs_continuing

    async def plan(
        self, job: Job, broken: Engine, engines: Sequence[Engine]
    ) -> Rest | Ending | None:
        """After `job` broke off. None says that going on would not be safe."""
        transcript, route = self.transcript, self._first_job.route
        transcript.catch_up()
        body = parse_body(self._body)
        if not transcript.usable or not can_continue(route, body):
            return None
        prompt, text = read_prompt(route, body), transcript.text.decode()
        serving = [each for each in engines if each.serving]
        if asked := min(serving, key=lambda each: each is broken, default=None):
            await self._count(prompt, text, asked)
        limit = prompt.max_tokens or broken.kind.default_output_tokens.get(route)
        if transcript.finished or (limit and transcript.tokens >= limit):
            transcript.tokens = min(transcript.tokens, limit or transcript.tokens)
            return self._ending(bool(mapping(body.get("stream_options")).get("include_usage")))
        if not self._breaks_left or not any(map(self.suits, engines)):
            return None
        self._breaks_left -= 1
        seam = None
        if route == CHAT and text:
            template = await examine(asked or broken, body, self._credentials)
            if template.closes:
                return None
            given = text if template.keeps_white_space else text.rstrip()
            seam, text = Seam(text, text[len(given) :]), given
        try:
            rest = orjson.dumps(continued_body(route, body, text, transcript.tokens, limit))
        except orjson.JSONEncodeError:  # Nested too deeply to write out again.
            return None
        made = transcript.tokens - (transcript.earlier_tokens or 0)
        return Rest(rest, continued_job(job, made), seam)

    def whole(self, summary: Summary) -> Summary:
        """From the summary of the last attempt."""
        if self.transcript.earlier_tokens is None:
            return summary
        prompt, output = self.transcript.whole_usage(summary.prompt_tokens, summary.output_tokens)
        # Its events are only those of the last attempt, so they teach nothing.
        return replace(summary, prompt_tokens=prompt or None, output_tokens=output, events=0)

    def close(self) -> None:
        self._allowance.release()

    async def _count(self, prompt: Prompt, text: str, engine: Engine) -> None:
        """A broken stream has no usage. Where the engine cannot count, an event is a token."""
        transcript = self.transcript
        if transcript.tokens_stated or not text:
            return
        texts = (
            Prompt(COMPLETIONS, prompt.model, False, texts=[_LEAD + each]) for each in ("", text)
        )
        prompt_tokens, lead, both = await asyncio.gather(
            *(count_on_engine(engine, each, self._credentials) for each in (prompt, *texts))
        )
        if lead and both:
            transcript.tokens = max(transcript.tokens, both - lead)
        if not prompt.media:
            transcript.prompt_tokens = transcript.prompt_tokens or prompt_tokens

    def _ending(self, with_usage: bool) -> Ending:
        transcript = self.transcript
        summary = Summary(finished=True, closed=True, cut=not transcript.finished)
        summary.note_tokens(transcript.prompt_tokens, transcript.tokens)
        transcript.prompt_tokens = transcript.prompt_tokens or self._first_job.prompt_tokens
        return Ending(transcript.ending(with_usage), summary)
