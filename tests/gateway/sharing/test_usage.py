"""A minute's use, on one replica and in Redis."""

import asyncio
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.sharing.store import RedisStore
from gateway.sharing.usage import MinuteUsage
from gateway.sharing.window import UNLIMITED, Amount, Window
from tests.support.engine import Call
from tests.support.gateway import sized
from tests.support.waiting import until

LIMIT = Amount(5, 100)
ARRIVALS = st.lists(st.tuples(st.floats(0, 40), st.integers(1, 100), st.sampled_from([0, 61])))


@given(ARRIVALS)
def test_no_minute_holds_more_than_the_limit(arrivals):
    window, now_s, started = Window(), 1000.0, []
    for pause_s, tokens, patience_s in arrivals:
        now_s += pause_s
        if (verdict := window.book(Amount(1, tokens), LIMIT, patience_s, now_s)).booked:
            started.append((now_s + verdict.wait_s, tokens))
    for first_s, _ in started:
        minute = [tokens for at_s, tokens in started if first_s <= at_s < first_s + 60]
        assert len(minute) <= LIMIT.requests and sum(minute) <= LIMIT.tokens


@given(ARRIVALS)
def test_the_wait_is_neither_too_short_nor_too_long(arrivals):
    window, now_s = Window(), 1000.0
    for pause_s, tokens, _ in arrivals:
        now_s, wanted = now_s + pause_s, Amount(1, tokens)
        if wait_s := window.book(wanted, LIMIT, 0, now_s).wait_s:
            assert not window.book(wanted, LIMIT, 0, now_s + wait_s - 0.01).booked
            now_s += wait_s + 0.01
            assert window.book(wanted, LIMIT, 0, now_s).booked


async def test_use_beyond_a_booking_is_paid_from_the_next_minute():
    usage = MinuteUsage()
    await usage.settle(await usage.book("a", Amount(1, 50), LIMIT, 0), 150)
    assert (await usage.book("a", Amount(1, 10), LIMIT, 0)).verdict.wait_s > 120


async def test_redis_decides_as_a_replica_does(redis):
    store, rng = RedisStore(redis.url, "default"), random.Random(0)
    for number in range(200):
        window, key = Window(), f"sortedf:v1:{{default}}:quota:{number}"
        second, micros = redis.client.time()
        for age_s in rng.sample([-30, 10, 20, 40, 50, 70], rng.randrange(5)):
            use = Amount(rng.randrange(3), rng.randrange(60))
            window.add(second - age_s, use)
            redis.client.hset(key, second - age_s, "{} {}".format(*use))
        window.refund(second - 20, 30)
        await store.refund(str(number), second - 20, 30)
        limit = rng.choice([LIMIT, Amount(UNLIMITED, 100), Amount(3, UNLIMITED)])
        asked = Amount(1, rng.randrange(130)), limit, rng.choice([-1, 0, 61, UNLIMITED])
        theirs, ours = (
            await store.book(str(number), *asked),
            window.book(*asked, second + micros / 1e6),
        )
        assert (theirs.booked, theirs.used) == (ours.booked, ours.used)
        assert theirs.wait_s == pytest.approx(ours.wait_s, abs=5)
        assert theirs.reset_s == pytest.approx(ours.reset_s, abs=5)
        assert not theirs.booked or redis.client.ttl(key) > 0
    await store.close()


async def test_a_quota_holds_over_replicas_and_for_each_while_redis_is_down(rig, redis):
    engine = await rig.engine(lambda call: Call.finish(call, 10))
    settings = {"redis": redis.url, "quotas": {"tokens_per_minute": {"*": 120}}}
    gateways = [await rig.gateway(engine, **settings) for _ in range(2)]

    async def served():
        answers = await asyncio.gather(*(each.post(sized(10, 10)) for each in gateways * 10))
        return sum(each.status == 200 for each in answers)

    assert await served() == 6
    redis.close()
    await until(lambda: not any(each.service.dispatcher.shared.up for each in gateways))
    assert await served() == 6
