"""Schedulers that hear of each other's turns, with no Redis and no clock between them."""

import json
from collections import Counter
from pathlib import Path

import orjson
import pytest

from gateway.sharing import turns as module
from gateway.sharing.store import Change
from gateway.sharing.turns import SharedTurns
from tests.gateway.scheduling.build import admit, job, leased_tokens, new_engine, prefix, scheduler

FIXTURE = json.loads((Path(__file__).parent / "turns_v1.json").read_text())


class Replica:
    def __init__(self, name="replica"):
        self.name = name
        self.engines = [new_engine(10_000, prefix_caching=True) for _ in range(2)]
        self.engines[0].name, self.engines[1].name = "http://a:8000", "http://b:8000"
        self.scheduler = scheduler(*self.engines)
        self.turns = SharedTurns(self.scheduler)

    def start(self, each, now_s=0):
        assert admit(self.scheduler, [each], now_s) == [each]
        self.turns.publish(each, each.state.engine)
        return each.state.engine

    def end(self, each, now_s=0):
        self.turns.publish(each, each.state.engine, each.forecast.median)
        self.scheduler.finish(each, now_s, each.forecast.median)

    def serve(self, each, now_s=0):
        engine = self.start(each, now_s)
        self.end(each, now_s)
        return engine

    def news(self, age_s=0.0):
        """In the order of Redis, which sorts entries of one age as text."""
        writes = sorted(self.turns.take_writes(), key=lambda each: each.subject)
        payloads = (orjson.loads(orjson.dumps(each.payload)) for each in writes)
        return [
            Change(self.name, each.subject, age_s, payload)
            for each, payload in zip(writes, payloads, strict=True)
        ]

    def tell(self, *others, now_s=0, age_s=0.0):
        changes = self.news(age_s)
        for other in others:
            assert other.turns.read(changes, now_s) == []


def turn(name, number, **fields):
    keys = [1000 * name + block for block in range(10 + number)]
    return job(100 * len(keys), prefix=prefix(*keys), **fields)


def test_turns_sent_in_rotation_stay_on_their_engines_and_are_cached_there():
    replicas, homes = [Replica(name) for name in "xyz"], {}
    for number in range(6):
        for session in range(4):
            replicas.append(replicas.pop(0))
            now_s, each = 10 * number + session, turn(session, number)
            engine = replicas[0].serve(each, now_s)
            replicas[0].tell(*replicas[1:], now_s=now_s)
            assert homes.setdefault(session, engine) == engine
            cached = each.prompt_tokens - 100 if number else 0
            assert (each.state.history_tokens, each.state.cached_tokens) == (cached, cached)


def test_a_session_is_resident_everywhere_for_what_is_left_of_its_lease():
    first, second = Replica("x"), Replica("y")
    first.serve(turn(1, 0), 0)
    first.tell(second, now_s=0)
    first.serve(turn(1, 1), 10)
    first.tell(second, now_s=14, age_s=4)
    for replica in (first, second):
        cache = replica.engines[0].cache
        assert [leased_tokens(cache, now_s) for now_s in (19, 21)] == [1110, 0]


def test_a_context_is_not_counted_as_idle_while_another_replica_runs_its_turn():
    first, second = Replica("x"), Replica("y")
    first.serve(turn(1, 0))
    first.start(later := turn(1, 1))
    first.tell(second)
    assert second.engines[0].cache.idle_tokens == 0
    first.end(later)
    first.tell(second)
    assert (second.engines[0].cache.idle_tokens, second.engines[0].prompt_tokens) == (1110, 2100)


def test_many_turns_in_one_round_trip_are_read_in_their_order():
    first, second = Replica("x"), Replica("y")
    for number in range(20):
        first.serve(last := turn(1, number))
    first.tell(second)
    chances = [each.scheduler.sessions.chance_of_return(last) for each in (first, second)]
    assert chances[0] == chances[1] > 0.9


def test_version_1_is_read():
    replica = Replica()
    replica.turns.read([Change("x", subject, 0, each) for subject, each in FIXTURE.items()], 0)
    compacted, later = job(300, session=77), turn(1, 2)
    replica.start(compacted)
    assert (compacted.state.home, replica.start(later)) == ("http://b:8000", "http://b:8000")
    assert (later.state.history_tokens, later.state.cached_tokens) == (1100, 1100)


def test_version_1_is_written():
    replica = Replica()
    for number, output_tokens in ((0, 10), (1, None), (1, 10)):
        each = turn(1, number, priority=1, tenant="search", tenant_weight=3.0, session=77)
        each.state.number = number
        replica.turns.publish(each, "http://b:8000", output_tokens)
    assert {each.subject: each.payload for each in replica.news()} == FIXTURE


def test_a_later_version_an_unknown_engine_or_an_unknown_model_is_passed_over():
    replica, (version, number, model, engine, *rest) = Replica(), FIXTURE["turn:0"]
    budget = Change("x", engine, 0, [1, [[100, 1, 10]]])
    payloads = (
        [version + 1, {"any": "shape"}],
        [version, number, model, "http://elsewhere:8000", *rest],
        [version, number, "another model", engine, *rest],
    )
    changes = [Change("x", f"turn:{index}", 0, each) for index, each in enumerate(payloads)]
    assert replica.turns.read([*changes, budget], 0) == [budget]
    assert [each.prompt_tokens for each in replica.engines] == [0, 0]


def test_a_short_prompt_of_no_tenant_is_no_news():
    replica = Replica()
    replica.serve(job(10))
    assert replica.news() == []


def test_news_that_is_not_sent_and_turns_that_never_end_are_bounded(monkeypatch):
    monkeypatch.setattr(module, "_MAX_UNSENT", 10)
    monkeypatch.setattr(module, "_MAX_STARTED", 5)
    first, second = Replica("x"), Replica("y")
    for session in range(20):
        first.start(each := turn(session, 0))
        first.scheduler.finish(each, 0)
    second.turns.read(news := first.news(), 0)
    assert (len(news), len(second.turns._started)) == (10, 5)


@pytest.mark.parametrize(("weight", "share"), [(1, 1 / 2), (3, 3 / 4)])
def test_tenants_that_reach_different_replicas_still_share_by_weight(weight, share):
    """The dearer jobs would otherwise always leave the room to the cheaper ones."""
    pair, served_s = (Replica("x"), Replica("y")), Counter()
    for replica, tenant in zip(pair, ("dear", "cheap"), strict=True):
        output, own_weight = (200, weight) if tenant == "dear" else (50, 1)
        replica.engines[1].open = False
        for _ in range(200):
            each = job(6000, output, tenant=tenant, tenant_weight=own_weight)
            replica.scheduler.submit(each, 0)
    for _ in range(60):
        # The engine is full while each says what it would send next.
        for replica in pair:
            replica.engines[0].start(running := job(9990))
            replica.scheduler.step(0)
            replica.engines[0].finish(running)
        claims = [replica.scheduler.claims.local for replica in pair]
        for (replica, other), rivals in zip((pair, pair[::-1]), claims[::-1], strict=True):
            replica.scheduler.claims.remote = rivals
            if admitted := replica.scheduler.step(0).start:
                replica.end(each := admitted[0])
                replica.tell(other)
                served_s[each.tenant] += each.state.cost_s
                break
    assert served_s["dear"] / served_s.total() == pytest.approx(share, abs=0.05)
