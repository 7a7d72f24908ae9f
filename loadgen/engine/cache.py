"""The KV cache as vLLM keeps it: a freed block stays until its room is needed, oldest first."""

from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Hashable, Sequence


class Cache:
    """A key stands for a block and all that precedes it, so only starts of prompts are shared."""

    def __init__(self, size_tokens: int) -> None:
        self.used_tokens = 0  # By running sequences. Idle blocks count as free.
        self._size_tokens = size_tokens
        self._holders: dict[int, int] = {}
        self._idle: OrderedDict[Hashable, int] = OrderedDict()
        self._idle_tokens = 0

    @property
    def free_tokens(self) -> int:
        return self._size_tokens - self.used_tokens

    def held_blocks(self, keys: Sequence[int]) -> int:
        """How many of the leading keys a running sequence holds."""
        return bisect_left(keys, True, key=lambda key: key not in self._holders)

    def hold(self, keys: Sequence[int], key_tokens: int, owner: Hashable) -> int:
        """Return the leading tokens that need no computing, with those left by `owner`."""
        holders, idle = self._holders, self._idle
        hits = held = self.held_blocks(keys)
        for key in keys[:held]:
            holders[key] += 1
        for place in range(held, len(keys)):
            holders[keys[place]] = 1
            tokens = idle.pop(keys[place], 0)
            self._idle_tokens -= tokens
            hits += hits == place and tokens == key_tokens
        own_tokens = idle.pop(owner, 0)
        self._idle_tokens -= own_tokens
        self.take((len(keys) - held) * key_tokens)
        return hits * key_tokens + own_tokens * (hits == len(keys))

    def take(self, tokens: int) -> None:
        self.used_tokens += tokens
        idle = self._idle
        while idle and (excess := self._idle_tokens - self.free_tokens) > 0:
            key, size = idle.popitem(last=False)
            self._idle_tokens -= min(size, excess)
            if size > excess:
                idle[key] = size - excess
                idle.move_to_end(key, last=False)

    def release_own(self, owner: Hashable, tokens: int, cached_tokens: int) -> None:
        """Free blocks that have no key. Nobody else can hit them, yet they push others out."""
        self.used_tokens -= tokens
        if cached_tokens > 0:
            self._idle[owner] = cached_tokens
            self._idle_tokens += cached_tokens

    def release(self, keys: Sequence[int], key_tokens: int, computed_tokens: int) -> None:
        holders, idle = self._holders, self._idle
        for place in reversed(range(len(keys))):  # A prompt's end leaves the cache first.
            key = keys[place]
            if holders[key] > 1:
                holders[key] -= 1
                continue
            del holders[key]
            self.used_tokens -= key_tokens
            if (place + 1) * key_tokens <= computed_tokens:
                idle[key] = key_tokens
                self._idle_tokens += key_tokens
