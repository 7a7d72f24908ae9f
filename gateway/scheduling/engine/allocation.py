"""How much an engine can hold that allocates answers up front, learned from its queue.

No gauge shows how full such an engine is. But it starts requests in order while they fit, so a
queue that lasts means that the running ones fill it. Whether it shares prefixes is not stated
either, so there are two limits: on tokens with a shared prefix counted once, and counted for each
request. Whichever is the true one binds, and the other rises out of the way.
"""

from collections.abc import Sequence

_FIRST_RISE = 0.001  # After a queue. It doubles with each report that shows none.
_MARGIN = 0.02


class Limit:
    def __init__(self, tokens: float) -> None:
        self.tokens = tokens
        self.held_tokens = 0.0  # The most that was seen to run at once.
        self._rise = 1.0
        self._binds = False

    def allows(self, tokens: float) -> bool:
        self._binds |= tokens > self.tokens
        return tokens <= self.tokens

    def relax(self) -> None:
        """Holding back hides whether more would fit, so a limit that binds keeps rising."""
        if self._binds:
            self.tokens *= 1 + self._rise
            self._rise = min(1.0, 2 * self._rise)
        self._binds = False

    def reached(self, next_tokens: float) -> None:
        self.tokens = self.held_tokens + max(_MARGIN * self.held_tokens, next_tokens / 2)
        self._rise, self._binds = _FIRST_RISE, False


class Allocation:
    def __init__(self, first_tokens: float) -> None:
        self.once, self.for_each = Limit(first_tokens), Limit(first_tokens)
        self.was_full = False
        self._waiting: set[int] = set()

    def allows(self, tokens: float, saved_tokens: float) -> bool:
        """`saved_tokens` are those that `tokens` lacks because prefixes are shared."""
        return self.once.allows(tokens) & self.for_each.allows(tokens + saved_tokens)

    def observe(
        self, tokens: float, saved_tokens: float, waiting: Sequence[tuple[int, float, float]]
    ) -> None:
        """Of what runs; and the number, tokens and saved tokens of each request that waits."""
        before, self._waiting = self._waiting, {number for number, _, _ in waiting}
        limits, held = (self.once, self.for_each), (tokens, tokens + saved_tokens)
        for limit, now in zip(limits, held, strict=True):
            limit.held_tokens = max(limit.held_tokens, now)
            if not waiting:
                limit.relax()
        if not (waiting and before and tokens):
            return
        number, own, saved = waiting[0]
        sizes = list(zip(limits, held, (own, own + saved), strict=True))
        # One request waited throughout, with room by either count: it holds less than it did.
        shrunk = number in before and all(now + more < e.held_tokens for e, now, more in sizes)
        for limit, now, more in sizes:
            limit.held_tokens = now if shrunk else limit.held_tokens
            limit.reached(more)
        self.was_full = True
