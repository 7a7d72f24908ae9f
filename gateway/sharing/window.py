"""One tenant's use of the last minute. quota.lua keeps the same in Redis.

Use is booked on the second in which a request starts, and counts until a whole minute has passed.
So no span of 60 s holds more than the limit. A booking may lie ahead, and then counts from now on,
so that later requests cannot take its room.
"""

from typing import NamedTuple

SPAN_S = 61
UNLIMITED = 1 << 50


class Amount(NamedTuple):
    requests: int
    tokens: int


class Verdict(NamedTuple):
    booked: bool
    wait_s: float  # Until there is room.
    second: int  # Of the booking.
    used: Amount
    reset_s: float  # Until nothing is used.


class Window:
    def __init__(self) -> None:
        self._seconds: dict[int, list[int]] = {}

    def book(self, wanted: Amount, limit: Amount, patience_s: float, now_s: float) -> Verdict:
        """What is more than the limit has room in an empty window."""
        live = sorted(each for each in self._seconds.items() if each[0] + SPAN_S > now_s)
        self._seconds = dict(live)
        requests, tokens = sum(each[0] for _, each in live), sum(each[1] for _, each in live)
        extra_requests = requests + wanted.requests - limit.requests
        extra_tokens = tokens + min(wanted.tokens, limit.tokens) - limit.tokens
        start_s, last = now_s, live[-1][0] if live else now_s - SPAN_S
        for second, use in live:
            if extra_requests <= 0 and extra_tokens <= 0:
                break
            extra_requests -= use[0]
            extra_tokens -= use[1]
            start_s = second + SPAN_S
        if booked := start_s - now_s <= patience_s:
            self.add(int(start_s), wanted)
            requests, tokens = requests + wanted.requests, tokens + wanted.tokens
            last = max(last, int(start_s))
        used = Amount(requests, tokens)
        return Verdict(booked, start_s - now_s, int(start_s), used, last + SPAN_S - now_s)

    def add(self, second: int, amount: Amount) -> None:
        use = self._seconds.setdefault(second, [0, 0])
        use[0] += amount.requests
        use[1] += amount.tokens

    def refund(self, second: int, tokens: int) -> None:
        if use := self._seconds.get(second):
            use[1] = max(0, use[1] - tokens)
