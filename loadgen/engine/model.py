"""An engine that queues as vLLM does. No I/O and no clock: `step` says how long it took.

A step serves the running sequences, then admits from the head of the queue until one does not
fit. Admission looks at the prompt alone. When memory runs out the newest sequence is preempted,
goes to the front of the queue, and recomputes all that is no longer cached.
"""

from collections import deque
from collections.abc import Sequence as Listing
from dataclasses import dataclass, field

from loadgen.engine.cache import Cache
from loadgen.engine.timing import StepTime


@dataclass(frozen=True, slots=True)
class EngineSpec:
    kv_tokens: int = 16_492
    block_tokens: int = 16
    max_sequences: int = 256
    max_step_tokens: int = 2048
    prefix_caching: bool = True
    step_time: StepTime = field(default_factory=StepTime)
    context_tokens: int | None = None  # The model's own limit on prompt plus output.

    @property
    def usable_tokens(self) -> int:
        return self.kv_tokens // self.block_tokens * self.block_tokens

    @property
    def longest_tokens(self) -> int:
        """The longest prompt plus output that the engine takes."""
        return min(self.usable_tokens, self.context_tokens or self.usable_tokens)


@dataclass(eq=False, slots=True)
class Sequence:
    prompt_tokens: int
    output_tokens: int
    # One key for each whole `prefix_key_tokens` of the prompt, standing for all text up to there.
    prefix_keys: Listing[int] = ()
    prefix_key_tokens: int = 0
    produced: int = 0
    cached_tokens: int | None = None  # Found in the cache when it was first admitted.
    _owner: object = field(default_factory=object)  # Its name in the cache, which outlives it.
    _uncomputed: int = 0
    _own_tokens: int = 0  # Allocated outside the keyed prefix, in whole blocks.
    _spare_tokens: int = 0

    @property
    def finished(self) -> bool:
        return self.produced >= self.output_tokens

    @property
    def computed_tokens(self) -> int:
        return self.prompt_tokens + self.produced - self._uncomputed


class EngineModel:
    def __init__(self, spec: EngineSpec) -> None:
        self.spec = spec
        self.waiting: deque[Sequence] = deque()
        self.running: list[Sequence] = []
        self.preemptions = 0
        self.queried_tokens = self.hit_tokens = 0  # Of prompts, as vLLM's counters have them.
        self._cache = Cache(spec.usable_tokens)

    @property
    def used_tokens(self) -> int:
        return self._cache.used_tokens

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
        prefilled, pairs, started = self._prefill(room, may_admit=preemptions == self.preemptions)
        kv_tokens = sum([each.prompt_tokens + each.produced for each in decoding])
        advanced = decoding + started
        for sequence in advanced:
            sequence.produced += 1
        if not advanced and not prefilled:
            return 0.0, advanced
        return self.spec.step_time.seconds(prefilled, len(decoding), kv_tokens, pairs), advanced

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
        while block > self._cache.free_tokens:
            if len(self.running) == 1:
                break  # Keys that are not whole blocks can round a lone sequence past the end.
            victim = self.running.pop()
            self._free(victim)
            self.waiting.appendleft(victim)
            self.preemptions += 1
            if victim is sequence:
                return False
        sequence._own_tokens += block
        sequence._spare_tokens = block
        self._cache.take(block)
        return True

    def _prefill(self, room: int, may_admit: bool) -> tuple[int, float, list[Sequence]]:
        unfinished = [each for each in self.running if each._uncomputed]
        prefilled, pairs, started = 0, 0.0, []
        while prefilled < room:
            sequence = unfinished.pop(0) if unfinished else self._admit() if may_admit else None
            if sequence is None:
                break
            chunk = min(sequence._uncomputed, room - prefilled)
            sequence._uncomputed -= chunk
            prefilled += chunk
            pairs += chunk * (sequence.computed_tokens - chunk / 2)
            if not sequence._uncomputed:
                started.append(sequence)
        return prefilled, pairs, started

    def _admit(self) -> Sequence | None:
        if not self.waiting or len(self.running) >= self.spec.max_sequences:
            return None
        sequence = self.waiting[0]
        keys, key_tokens = sequence.prefix_keys, sequence.prefix_key_tokens
        context = sequence.prompt_tokens + sequence.produced
        unkeyed = context + 1 - len(keys) * key_tokens
        spare = -unkeyed % self.spec.block_tokens
        needed = unkeyed + spare + key_tokens * (len(keys) - self._cache.held_blocks(keys))
        if self.running and needed > self._cache.free_tokens:
            return None
        # The last token is always computed, and with it the rest of its block.
        most = (context - 1) // self.spec.block_tokens * self.spec.block_tokens
        cached = min(most, self._cache.hold(keys, key_tokens, sequence._owner))
        self._cache.take(unkeyed + spare)
        if sequence.cached_tokens is None:
            sequence.cached_tokens = cached
            if self.spec.prefix_caching:
                self.queried_tokens += context
                self.hit_tokens += cached
        sequence._uncomputed = context - cached
        sequence._own_tokens, sequence._spare_tokens = unkeyed + spare, spare
        self.running.append(self.waiting.popleft())
        return sequence

    def _free(self, sequence: Sequence) -> None:
        keys, key_tokens = sequence.prefix_keys, sequence.prefix_key_tokens
        computed = sequence.computed_tokens if self.spec.prefix_caching else 0
        own = computed - len(keys) * key_tokens
        whole_blocks = own - own % self.spec.block_tokens
        self._cache.release_own(sequence._owner, sequence._own_tokens, whole_blocks)
        self._cache.release(keys, key_tokens, computed)
