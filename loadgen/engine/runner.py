"""Runs the engine model against a real clock.

Each step is due at the sum of the steps before it, not at the last wake-up, so coarse sleeps
make single tokens late and never slow the engine down.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

from loadgen.engine.model import EngineModel, EngineSpec, Sequence

# A socket write costs far more than a simulated token. When steps are shorter than this, tokens
# other than the first and the last are handed over together.
_MIN_HANDOVER_S = 0.01
# Time lost to a longer stall is not made up: the engine would seem impossibly fast afterwards.
_MAX_CATCH_UP_S = 0.25


class Generation:
    """The sequences of one request, and how far each has come by the clock."""

    def __init__(self, sequences: list[Sequence], streamed: bool) -> None:
        self.sequences = sequences
        self.streamed = streamed
        self.produced = [0] * len(sequences)
        self.unfinished = len(sequences)
        self.progress = asyncio.Event()


class Runner:
    def __init__(
        self,
        spec: EngineSpec,
        speed: float = 1.0,
        clock: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], Awaitable[None]] = asyncio.sleep,
    ) -> None:
        self.model = EngineModel(spec)
        self.held_tokens = 0  # Prompt plus output so far, of running and waiting sequences.
        self.peak_held_tokens = 0
        self.generated_tokens = 0
        self._speed, self._clock, self._sleep = speed, clock, sleep
        self._owners: dict[Sequence, tuple[Generation, int]] = {}
        self._work = asyncio.Event()

    @contextmanager
    def generate(self, sequences: list[Sequence], streamed: bool) -> Iterator[Generation]:
        """Leaving the block early aborts what is unfinished."""
        generation = Generation(sequences, streamed)
        try:
            for index, sequence in enumerate(sequences):
                self.model.add(sequence)
                self._owners[sequence] = generation, index
                self._hold(sequence.prompt_tokens)
            self._work.set()
            yield generation
        finally:
            for sequence in sequences:
                self._release(sequence)

    async def run(self) -> None:
        while True:
            await self._work.wait()
            due_s = handed_over_s = self._clock()
            while self.model.busy:
                step_s, advanced = self.model.step()
                self._hold(len(advanced))
                self.generated_tokens += len(advanced)
                now_s = self._clock()
                due_s = max(due_s, now_s - _MAX_CATCH_UP_S) + step_s / self._speed
                await self._sleep(max(0.0, due_s - now_s))
                now_s = self._clock()
                hand_over = now_s - handed_over_s >= _MIN_HANDOVER_S
                if hand_over:
                    handed_over_s = now_s
                self._publish(advanced, hand_over)
            self._work.clear()

    def _publish(self, advanced: list[Sequence], hand_over: bool) -> None:
        for sequence in advanced:
            owner = self._owners.get(sequence)
            if owner is None:
                continue  # Aborted during the step.
            generation, index = owner
            produced = generation.produced[index] = sequence.produced
            if produced >= sequence.output_tokens:
                self._release(sequence)
                generation.unfinished -= 1
                generation.progress.set()
            elif generation.streamed and (hand_over or produced == 1):
                generation.progress.set()

    def _hold(self, tokens: int) -> None:
        self.held_tokens += tokens
        self.peak_held_tokens = max(self.peak_held_tokens, self.held_tokens)

    def _release(self, sequence: Sequence) -> None:
        if self._owners.pop(sequence, None):
            self.model.abort(sequence)
            self.held_tokens -= sequence.prompt_tokens + sequence.produced
