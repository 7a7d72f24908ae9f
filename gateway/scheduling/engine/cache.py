"""A model of one engine's prefix cache: a tree of the prompts that it holds or still remembers.

As in the engine, blocks of running jobs stay, and the others leave in order of their last use, a
prompt's end first. A span with two or more holders counts once, in `shared_tokens`.
"""

import math
from bisect import bisect_right
from collections import Counter, OrderedDict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from gateway.scheduling.job import Job

_MAX_IDLE_SPANS = 16_384


@dataclass(eq=False, slots=True)
class _Span:
    """A run of blocks with no fork in it."""

    parent: "_Span | None"
    first_block: int  # Its position in the prompt.
    start: int  # In tokens.
    keys: list[int]
    ends: list[int]
    tail_tokens: int = 0  # What followed its last block, the answer included.
    children: int = 0
    holders: set[Job] = field(default_factory=set)
    leased_until_s: float = -math.inf  # Until then its session is expected back.
    tenant: str = ""

    @property
    def tokens(self) -> int:
        return (self.ends[-1] - self.start if self.ends else 0) + self.tail_tokens

    def path(self) -> Iterator["_Span"]:
        span: _Span | None = self
        while span:
            yield span
            span = span.parent


class PrefixCache:
    def __init__(self) -> None:
        self.shared_tokens = self.idle_tokens = 0
        self._spans: dict[int, _Span] = {}  # By the key of each block.
        self._idle: OrderedDict[_Span, None] = OrderedDict()  # The longest idle first.
        self._leaves: dict[Job, _Span] = {}
        self._leased: set[_Span] = set()

    def match(self, job: Job) -> tuple[int, int]:
        """How many of its prompt's tokens are cached, and how many of those running jobs hold."""
        if not (blocks := job.prefix.blocks_in(self._spans)):
            return 0, 0
        held = 0
        for span in self._spans[job.prefix.keys[blocks - 1]].path():
            if span.holders:
                held = job.prefix.ends[min(blocks, span.first_block + len(span.keys)) - 1]
                break
        return job.prefix.ends[blocks - 1], held

    def sharers(self, job: Job) -> int:
        """How many running jobs hold the part of its prompt that `match` says is held."""
        blocks = job.prefix.blocks_in(self._spans)
        path = self._spans[job.prefix.keys[blocks - 1]].path() if blocks else ()
        return next((len(span.holders) for span in path if span.holders), 0)

    def shared_by(self, job: Job) -> int:
        """The part of a running job's prompt that others hold too."""
        leaf = self._leaves.get(job)
        for span in leaf.path() if leaf else ():
            if len(span.holders) > 1:
                return job.prefix.ends[span.first_block + len(span.keys) - 1]
        return 0

    def hold(self, job: Job) -> set[Job]:
        """Return the other jobs whose shared part changed."""
        changed: set[Job] = set()
        self._leaves[job] = leaf = self._insert(job)
        for span in leaf.path():
            self._wake(span)
            if len(span.holders) == 1:
                self.shared_tokens += span.tokens
                changed |= span.holders
            span.holders.add(job)
        return changed

    def release(self, job: Job, output_tokens: int, leased_until_s: float) -> set[Job]:
        """As `hold`."""
        changed: set[Job] = set()
        if not (leaf := self._leaves.pop(job, None)):
            return changed
        for span in leaf.path():
            span.holders.remove(job)
            if len(span.holders) == 1:
                self.shared_tokens -= span.tokens
                changed |= span.holders
            elif not span.holders:
                if span is leaf:
                    keyed = job.prefix.ends[-1] if job.prefix.ends else 0
                    span.tail_tokens = max(0, job.prompt_tokens - keyed) + output_tokens
                    self._lease(span, leased_until_s, job.tenant)
                self._idle[span] = None
                self.idle_tokens += span.tokens
        return changed

    def expect(self, job: Job, until_s: float) -> None:
        """Change the lease on a waiting turn's own context."""
        if span := self._context_of(job):
            self._lease(span, until_s, job.tenant)

    def trim(self, room_tokens: float) -> None:
        """Forget what the engine has had to evict, with `room_tokens` left for idle blocks."""
        while self._idle:
            span, excess = next(iter(self._idle)), math.ceil(self.idle_tokens - room_tokens)
            if len(self._idle) > _MAX_IDLE_SPANS or excess >= span.tokens:
                self._drop(span)
            elif excess <= 0:
                return
            else:
                self.idle_tokens -= span.tokens
                if excess > span.tail_tokens:
                    self._cut(span, bisect_right(span.ends, span.start + span.tokens - excess))
                span.tail_tokens = max(0, span.tail_tokens - excess)
                self.idle_tokens += span.tokens

    def evicts_a_session(self, tokens: float, room_tokens: float, now_s: float) -> bool:
        """Whether taking `tokens` more would push out a context whose session is expected back.

        A session whose turn is running will want its room again too.
        """
        missing = tokens - (room_tokens - self.idle_tokens)
        turns = (job for job in self._leaves if job.state.history_tokens)
        if missing <= 0 or not (self.resident(now_s) or any(turns)):
            return False
        for span in self._idle:
            if span in self._leased:
                return True
            if (missing := missing - span.tokens) <= 0:
                return False
        return True

    def resident(self, now_s: float) -> Collection["_Span"]:
        """The idle contexts that are expected to be used again."""
        self._leased = {span for span in self._leased if span.leased_until_s > now_s}
        return self._leased

    def resident_tokens(self, now_s: float) -> int:
        return sum(span.tokens for span in self.resident(now_s))

    def tokens_by_tenant(self, now_s: float) -> Counter[str]:
        """Of resident contexts and running jobs."""
        tokens: Counter[str] = Counter()
        for span in self.resident(now_s):
            tokens[span.tenant] += span.tokens
        for job in self._leaves:
            tokens[job.tenant] += job.prompt_tokens
        return tokens

    def forget(self, job: Job) -> None:
        """Its context is in use by a job that another replica counts."""
        if (span := self._context_of(job)) and not span.children:
            self._drop(span)

    def _insert(self, job: Job) -> _Span:
        """Return the span at which the job's prompt ends."""
        keys, ends = job.prefix
        blocks = job.prefix.blocks_in(self._spans)
        parent = self._spans[keys[blocks - 1]] if blocks else None
        if parent and parent is self._context_of(job) and not parent.children:
            span = parent  # A session's next turn extends its span, so that paths stay short.
            self._wake(span)
            self._cut(span, blocks - span.first_block)
        else:
            if parent and blocks < parent.first_block + len(parent.keys):
                parent = self._split(parent, blocks - parent.first_block)
            if parent and blocks == len(keys):
                return parent
            span = _Span(parent, blocks, 0, [], [])
            if parent:
                parent.children += 1
        span.keys += keys[blocks:]
        span.start = span.first_block and ends[span.first_block - 1]
        span.ends = list(ends[span.first_block :])
        self._spans.update(dict.fromkeys(keys[blocks:], span))
        return span

    def _context_of(self, job: Job) -> _Span | None:
        """The idle span that a session's turn goes on from."""
        if not (job.state.history_tokens and (blocks := job.prefix.blocks_in(self._spans))):
            return None
        span = self._spans[job.prefix.keys[blocks - 1]]
        unmatched = span.first_block + len(span.keys) - blocks
        # Where all of its history is there, one block more is a last block that has grown since.
        grown = unmatched == 1 and job.prefix.ends[blocks - 1] >= job.state.history_tokens
        return span if (grown or not unmatched) and not span.holders else None

    def _split(self, span: _Span, blocks: int) -> _Span:
        """Return a new parent that has the span's first `blocks`."""
        keys, ends = span.keys[:blocks], span.ends[:blocks]
        front = _Span(span.parent, span.first_block, span.start, keys, ends, 0, 1, {*span.holders})
        del span.keys[:blocks], span.ends[:blocks]
        span.parent, span.first_block, span.start = front, span.first_block + blocks, ends[-1]
        self._spans.update(dict.fromkeys(keys, front))
        if not front.holders:
            self._idle[front] = None
        return front

    def _lease(self, span: _Span, until_s: float, tenant: str) -> None:
        span.leased_until_s, span.tenant = until_s, tenant
        self._leased.add(span)

    def _wake(self, span: _Span) -> None:
        if span in self._idle:
            del self._idle[span]
            self._leased.discard(span)
            self.idle_tokens -= span.tokens
            span.tail_tokens = 0

    def _cut(self, span: _Span, blocks: int) -> None:
        for key in span.keys[blocks:]:
            del self._spans[key]
        del span.keys[blocks:], span.ends[blocks:]

    def _drop(self, span: _Span) -> None:
        self._wake(span)
        self._cut(span, 0)
        if span.parent:
            span.parent.children -= 1
