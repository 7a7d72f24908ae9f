"""The simulated users: when they send, when they give up, and what they record."""

import heapq
import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from loadgen.request import Request
from loadgen.results import Record
from loadgen.simulator.flight import Flight
from loadgen.workload.prefixes import with_prefix_ids
from loadgen.workload.turns import Turn, link_turns


class Patience(NamedTuple):
    deadline_s: float | None = None  # Told to the gateway. A later answer is still read.
    timeout_s: float | None = None  # When a client hangs up.


ENDLESS_PATIENCE = Patience()


class Clients:
    def __init__(self, requests: Sequence[Request], patience: Patience) -> None:
        turns = link_turns(with_prefix_ids(requests))
        self.records = [Record.planned(turn, patience.deadline_s) for turn in turns]
        self.unfinished = len(turns)
        self._timeout_s = patience.timeout_s
        self._sendings = [(e.request.arrival_s, e.number, e) for e in turns if not e.waits]
        heapq.heapify(self._sendings)
        self._hang_ups: deque[tuple[float, Turn]] = deque()
        self.due_s = 0.0  # Nobody sends or hangs up before this.

    def act(self, now_s: float) -> tuple[list[Flight], list[Turn]]:
        """What is sent by now, and what is given up."""
        sent, abandoned = [], []
        while self._hang_ups and self._hang_ups[0][0] <= now_s:
            _, turn = self._hang_ups.popleft()
            if self.records[turn.number].finished_s is None:
                self.fail(turn, now_s, "timeout")
                abandoned.append(turn)
        while self._sendings and self._sendings[0][0] <= now_s:
            at_s, number, turn = heapq.heappop(self._sendings)
            self.records[number].arrival_s = at_s
            sent.append(Flight.of(turn, self.records[number]))
            if self._timeout_s and not turn.request.background:
                self._hang_ups.append((at_s + self._timeout_s, turn))
        heads = (each[0][0] for each in (self._sendings, self._hang_ups) if each)
        self.due_s = min(heads, default=math.inf)
        return sent, abandoned

    def deliver(self, advanced: Sequence[Flight], ended: Sequence[Flight], now_s: float) -> None:
        for flight in advanced:
            if flight.produced == 1 and not flight.record.background:
                flight.record.first_token_s = now_s
        for flight in ended:
            flight.record.finished_s, flight.record.cached_tokens = now_s, flight.cached_tokens
            self.unfinished -= 1
            if follower := flight.turn.follower:
                at_s = now_s + (follower.request.pause_s or 0)
                heapq.heappush(self._sendings, (at_s, follower.number, follower))
                self.due_s = min(self.due_s, at_s)

    def fail(self, turn: Turn, now_s: float, error: str) -> None:
        record = self.records[turn.number]
        record.error, record.finished_s = error, now_s
        self.unfinished -= 1
        for follower in turn.followers:
            self.records[follower.number].never_sent(now_s)
            self.unfinished -= 1
