"""An engine that queues as vLLM does. No I/O and no clock: `step` says how long it took.

A step serves the running sequences, then admits from the head of the queue until one does not
fit. Admission looks at the prompt alone. When memory runs out the newest sequence is preempted,
goes to the front of the queue, and recomputes all that no other sequence holds.
"""

from collections import OrderedDict, deque
from collections.abc import Sequence as Listing
from dataclasses import dataclass, field

from loadgen.engine.timing import StepTime


@dataclass(frozen=True, slots=True)
class EngineSpec:
    kv_tokens: int = 16_492
    block_tokens: int = 16
    max_sequences: int = 256
    max_step_tokens: int = 2048
    prefix_caching: bool = True
    step_time: StepTime = field(default_factory=StepTime)

    @property
    def usable_tokens(self) -> int:
        """Also the longest prompt plus output that the engine can finish."""
        return self.kv_tokens // self.block_tokens * self.block_tokens


@dataclass(eq=False, slots=True)
class Sequence:
    prompt_tokens: int
    output_tokens: int
    # One key for each whole `prefix_key_tokens` of the prompt, standing for all text up to there.
    prefix_keys: Listing[int] = ()
    prefix_key_tokens: int = 0
    produced: int = 0
    cached_tokens: int = 0
    _uncomputed: int = 0
    _own_tokens: int = 0  # Allocated outside the keyed prefix, in whole blocks.
    _spare_tokens: int = 0

    @property
    def finished(self) -> bool:
        return self.produced >= self.output_tokens


class EngineModel:
    def __init__(self, spec: EngineSpec) -> None:
        self.spec = spec
        self.waiting: deque[Sequence] = deque()
        self.running: list[Sequence] = []
        self.used_tokens = 0
        self.preemptions = 0
        self._holders: dict[int, int] = {}
        self._idle: OrderedDict[int, int] = OrderedDict()  # Cached, and counted as free.
        self._idle_tokens = 0

    @property
    def busy(self) -> bool:
        return bool(self.running or self.waiting)

    def add(self, sequence: Sequence) -> None:
        if sequence.prompt_tokens + sequence.output_tokens > self.spec.usable_tokens:
            raise ValueError("the sequence can never fit this engine")
        if not self.spec.prefix_caching:
            sequence.prefix_keys = ()
        self.waiting.append(sequence)

    def abort(self, sequence: Sequence) -> None:
        if sequence in self.running:
            self.running.remove(sequence)
            self._free(sequence)
        elif sequence in self.waiting:
            self.waiting.remove(sequence)

    def step(self) -> tuple[float, list[Sequence]]:
        """Return the step's seconds, and the sequences that have one more token at its end."""
        for sequence in [each for each in self.running if each.finished]:
            self.abort(sequence)
        preemptions = self.preemptions
        decoding = self._decode()
        room = self.spec.max_step_tokens - len(decoding)
        prefilled, started = self._prefill(room, may_admit=preemptions == self.preemptions)
        kv_tokens = sum([each.prompt_tokens + each.produced for each in decoding])
        advanced = decoding + started
        for sequence in advanced:
            sequence.produced += 1
        if not advanced and not prefilled:
            return 0.0, advanced
        return self.spec.step_time.seconds(prefilled, len(decoding), kv_tokens), advanced

    def _decode(self) -> list[Sequence]:
        decoding = []
        for sequence in self.running:  # Preemption shortens the list from its end.
            if sequence._uncomputed:
                continue
            if not sequence._spare_tokens and not self._grow(sequence):
                break
            sequence._spare_tokens -= 1
            decoding.append(sequence)
        return decoding

    def _grow(self, sequence: Sequence) -> bool:
        block = self.spec.block_tokens
        while self.used_tokens + block > self.spec.usable_tokens:
            if len(self.running) == 1:
                break  # Keys that are not whole blocks can round a lone sequence past the end.
            victim = self.running.pop()
            self._free(victim, keep_cached=False)
            self.waiting.appendleft(victim)
            self.preemptions += 1
            if victim is sequence:
                return False
        sequence._own_tokens += block
        sequence._spare_tokens = block
        self._take(block)
        return True

    def _prefill(self, room: int, may_admit: bool) -> tuple[int, list[Sequence]]:
        unfinished = [each for each in self.running if each._uncomputed]
        prefilled, started = 0, []
        while prefilled < room:
            sequence = unfinished.pop(0) if unfinished else self._admit() if may_admit else None
            if sequence is None:
                break
            chunk = min(sequence._uncomputed, room - prefilled)
            sequence._uncomputed -= chunk
            prefilled += chunk
            if not sequence._uncomputed:
                started.append(sequence)
        return prefilled, started

    def _admit(self) -> Sequence | None:
        if not self.waiting or len(self.running) >= self.spec.max_sequences:
            return None
        sequence = self.waiting[0]
        keys, key_tokens = sequence.prefix_keys, sequence.prefix_key_tokens
        context = sequence.prompt_tokens + sequence.produced
        unkeyed = context + 1 - len(keys) * key_tokens
        spare = -unkeyed % self.spec.block_tokens
        needed = unkeyed + spare + key_tokens * sum(key not in self._holders for key in keys)
        if self.running and self.used_tokens + needed > self.spec.usable_tokens:
            return None
        hits = 0
        while hits < len(keys) and (keys[hits] in self._holders or keys[hits] in self._idle):
            hits += 1
        for key in keys:
            self._idle_tokens -= self._idle.pop(key, 0)
            self._holders[key] = self._holders.get(key, 0) + 1
        self._take(needed)
        sequence.cached_tokens = hits * key_tokens
        sequence._uncomputed = max(1, context - sequence.cached_tokens)
        sequence._own_tokens, sequence._spare_tokens = unkeyed + spare, spare
        self.running.append(self.waiting.popleft())
        return sequence

    def _take(self, tokens: int) -> None:
        self.used_tokens += tokens
        while self._idle and self.used_tokens + self._idle_tokens > self.spec.usable_tokens:
            self._idle_tokens -= self._idle.popitem(last=False)[1]

    def _free(self, sequence: Sequence, keep_cached: bool = True) -> None:
        self.used_tokens -= sequence._own_tokens
        for key in reversed(sequence.prefix_keys):  # A prompt's end leaves the cache first.
            self._holders[key] -= 1
            if not self._holders[key]:
                del self._holders[key]
                self.used_tokens -= sequence.prefix_key_tokens
                if keep_cached and not sequence._uncomputed:
                    self._idle[key] = sequence.prefix_key_tokens
                    self._idle_tokens += sequence.prefix_key_tokens
