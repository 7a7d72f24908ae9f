import json
from pathlib import Path

import pytest
import trustme

from gateway.scheduling.claims import Claim, ClaimKind
from gateway.sharing.store import RedisStore, Write
from tests.support.waiting import until


@pytest.fixture
async def store(redis):
    made = []

    def make(namespace="test", url=redis.url):
        made.append(RedisStore(url, namespace))
        return made[-1]

    yield make
    for each in made:
        await each.close()


async def refused(store, *writes):
    return (await store.exchange(writes, 60))[0]


async def seen(store, lease_s=60):
    return [change.payload for change in (await store.exchange([], lease_s))[1]]


async def test_of_two_replicas_that_take_the_same_room_one_is_refused(store):
    first, second = store(), store()
    claim = Write("engine", "held", peak_tokens=600, sequences=1, spare=(400, 9))
    assert await refused(first, claim) == set()
    assert await refused(second, claim, claim._replace(subject="other")) == {"engine"}
    assert await refused(second, claim) == set()  # Now it has seen the first one's requests.


@pytest.mark.parametrize(("spare", "expected"), [((600, 1), set()), ((600, 0), {"engine"})])
async def test_with_room_for_both_neither_is_refused(store, spare, expected):
    await refused(store(), Write("engine", "a", 600, 1, (400, 9)))
    assert await refused(store(), Write("engine", "b", 10, 1, spare)) == expected


async def test_a_renewal_or_a_release_refuses_nobody(store):
    first, second = store(), store()
    await refused(first, Write("engine", "a", 600, 1, (0, 0)))
    await seen(second)
    await refused(first, Write("engine", "a", 600, 1))
    assert await refused(second, Write("engine", "b", 600, 1, (0, 0))) == set()


async def test_only_changes_from_others_in_the_namespace_are_read(store):
    writer, reader = store(), store()
    await refused(writer, Write("engine", "a"))
    assert [await seen(each) for each in (writer, store("other"), reader, reader)] == [
        [],
        [],
        ["a"],
        [],
    ]


async def test_an_entry_that_is_not_renewed_is_deleted(store, redis):
    await refused(store(), Write("engine", "a"))
    assert all(0 < redis.client.pttl(key) <= 120_000 for key in redis.client.scan_iter())
    assert await seen(store(), lease_s=1e-6) == []
    assert redis.client.keys() == []


async def test_a_password_and_tls_work_and_errors_do_not_show_the_password(store, redis, tmp_path):
    authority, pem = trustme.CA(), tmp_path / "server.pem"
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    redis.close()
    redis.start(
        *("--port", "0", "--tls-port", "{port}", "--tls-auth-clients", "no"),
        *("--tls-cert-file", pem, "--tls-key-file", pem, "--requirepass", "right"),
    )
    address = f"127.0.0.1:{redis.port}?ssl_ca_certs={tmp_path / 'ca.pem'}"
    assert await store(url=f"rediss://:right@{address}").problem() is None
    problem = await store(url=f"rediss://:hunter2@{address}").problem()
    assert "password" in problem
    assert "hunter2" not in problem


async def test_version_1_of_the_keys_is_read(redis, rig):
    stored = json.loads((Path(__file__).parent / "redis_v1.json").read_text())
    engine = await rig.engine()
    now_us = int("{}{:06}".format(*redis.client.time()))
    for field, value in stored["entries"].items():
        field = field.replace("http://engine:8000", engine.url)
        redis.client.hset(stored["hash"], field, value)
        redis.client.zadd(stored["sorted_set"], {field: now_us})
    gateway = await rig.gateway(engine, redis=redis.url, replicas={"lease_s": 600})
    state, scheduler = gateway.view_of(engine).state, gateway.service.dispatcher.scheduler
    await until(lambda: scheduler.claims.remote)
    assert scheduler.claims.remote == {engine.url: Claim(1, ClaimKind.AGED_RANK, 42.0)}
    assert (round(state.spare_tokens), state.sequences) == (10_000 - 3600, 3)


async def test_a_demoted_node_is_not_usable_and_its_name_is_dialled_again(store, redis):
    def dialled():
        return redis.client.info("stats")["total_connections_received"]

    mine = store()
    assert await mine.problem() is None
    redis.client.replicaof("127.0.0.1", redis.port)
    assert "read only" in await mine.problem()
    redis.client.replicaof("no", "one")
    before = dialled()
    assert await mine.problem() is None and dialled() == before + 1
