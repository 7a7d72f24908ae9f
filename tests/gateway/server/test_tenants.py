"""Who a request's tenant is, and that none can shut the others out."""

import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.config.settings import Limits
from gateway.server.intake import limits
from gateway.server.intake.access import Tenant
from gateway.server.intake.limits import QueueSlot
from gateway.server.outcomes import Refusal
from tests.support.engine import Call
from tests.support.gateway import chat, config, sized
from tests.support.waiting import until

KEYS = {"SORTEDF_API_KEYS": "old high,named name=search,portal low name=web trusted"}


def named(tenant):
    return {"x-sortedf-tenant": tenant}


async def job_of(gateway, engine, headers):
    gateway.post(chat(), headers=headers)
    await engine.next_call()
    (exchange,) = gateway.service.exchanges
    return exchange.admission.job


@pytest.mark.parametrize(
    ("key", "asked", "tenant", "weight"),
    [
        ("old", "search", "", 1),
        ("named", "", "search", 3),
        ("named", "web", "search", 3),
        ("portal", "", "web", 1),
        ("portal", "search", "search", 3),
        (None, "search", "search", 3),
        (None, "anyone", "anyone", 1),
    ],
)
async def test_only_a_trusted_key_names_another_tenant(rig, key, asked, tenant, weight):
    engine, gateway = await rig.pair(environ=key and KEYS, tenant_weights={"search": 3})
    job = await job_of(gateway, engine, {"x-api-key": key or "", **named(asked)})
    assert (job.tenant, job.tenant_weight) == (tenant, weight)


@pytest.mark.parametrize("name", ["(none)", "=1+1", 'a"b', "a" * 65, "a b"])
async def test_a_name_that_is_no_plain_label_is_refused(rig, name):
    _, gateway = await rig.pair(Call.finish)
    answer = await gateway.post(chat(), headers=named(name))
    assert answer.status == 400 and "x-sortedf-tenant" in answer.json["error"]["message"]


async def test_a_flood_gives_up_its_newest_request_to_a_quiet_tenant(rig):
    engine, gateway = await rig.pair(kv_tokens=100, limits={"max_backlog_requests": 3})
    running = gateway.post(sized(80))
    await engine.next_call()
    flood = [await gateway.enqueue(sized(60, tag=n), headers=named("flood")) for n in range(3)]
    assert (await gateway.post(sized(60), headers=named("flood"))).code == "backlog_full"
    quiet = gateway.post(sized(60, tag="q"), headers=named("quiet"))
    pushed_out = await flood.pop()
    assert (pushed_out.status, pushed_out.code) == (429, "backlog_full")
    await until(lambda: gateway.waiting == 3)
    rows = {each["tenant"]: each for each in (await gateway.get("/status")).json["tenants"]}
    waiting = {name: (row["waiting"], row["running"], row["refused"]) for name, row in rows.items()}
    assert waiting == {"(none)": (0, 1, 0), "flood": (2, 0, 2), "quiet": (1, 0, 0)}
    engine.release()
    assert {each.status for each in await asyncio.gather(running, quiet, *flood)} == {200}
    assert await gateway.metric("tenant_prompt_tokens_total", tenant="flood") == 120


async def test_a_stalled_upload_gives_way_to_another_tenants(rig):
    _, gateway = await rig.pair(Call.finish, limits={"max_backlog_bytes": 1000})
    queues = gateway.service.queues
    hog, hog_writer = await rig.raw(gateway, b"", content_length=2000, x_sortedf_tenant="hog")
    _, writer = await rig.raw(gateway, b"", content_length=2000, x_sortedf_tenant="quiet")
    await until(lambda: len(gateway.service.exchanges) == 2)
    hog_writer.write(b" " * 900)
    await until(lambda: queues and queues[limits.UPLOADING].bytes == 900)
    writer.write(b" " * 200)
    assert b" 429 " in await hog.readline()
    assert queues[limits.UPLOADING].bytes == 200
    writer.transport.abort()


async def test_a_flood_gives_way_while_no_engine_is_known(rig):
    engine = await rig.engine(Call.finish, up=False)
    gateway = await rig.gateway(engine, limits={"max_backlog_requests": 2})
    flood = [gateway.post(chat(), headers=named("flood")) for _ in range(2)]
    await until(lambda: [each.requests for each in gateway.service.queues.values()] == [2])
    quiet = gateway.post(chat(), headers=named("quiet"))
    await gateway.outcomes(1)
    await engine.start()
    assert (await quiet).status == 200
    assert sorted(each.status for each in await asyncio.gather(*flood)) == [200, 429]


def offer(sizes, tenant, size, bounds):
    slot = QueueSlot(sizes)
    slot.tenant = tenant
    try:
        slot.take("queue", size, bounds, lambda refusal: None)
    except Refusal:
        return None
    return slot


@pytest.mark.parametrize("limit", [{"max_backlog_requests": 40}, {"max_backlog_bytes": 400}])
def test_tenants_that_all_flood_hold_the_queue_by_weight(limit):
    sizes, bounds = {}, Limits(**limit)
    for tenant in [Tenant("light")] * 100 + [Tenant("heavy", 3), Tenant("light")] * 100:
        offer(sizes, tenant, 10, bounds)
    held = {name: len(share.slots) for name, share in sizes["queue"].shares.items()}
    assert held == {"light": 10, "heavy": 30}


@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(1, 60)), max_size=40))
def test_the_limits_hold_and_nothing_is_left_counted(arrivals):
    sizes, bounds = {}, Limits(max_backlog_requests=5, max_backlog_bytes=100)
    slots = []
    for name, size in arrivals:
        slots.append(offer(sizes, Tenant(name), size, bounds))
        queue = sizes["queue"]
        assert queue.requests <= 5 and queue.bytes <= 100
        assert queue.largest(True).bytes == max(each.bytes for each in queue.shares.values())
    for slot in filter(None, slots):
        slot.leave()
    assert not sizes


def test_a_refusal_does_not_look_at_every_tenant(monkeypatch):
    sizes, bounds, looks = {}, Limits(max_backlog_requests=1000), []
    for number in range(1001):
        offer(sizes, Tenant(f"t{number}"), 1, bounds)
    load = limits._Share.load
    monkeypatch.setattr(limits._Share, "load", lambda *args: looks.append(1) or load(*args))
    assert offer(sizes, Tenant("t0"), 1, bounds) is None
    assert len(looks) < 10


def test_a_crowd_of_names_counts_as_one_but_displaces_no_listed_tenant():
    sizes = {}
    for number in range(3000):
        offer(sizes, Tenant(f"t{number}"), 1, Limits())
    assert len(sizes["queue"].shares) == 1025
    assert offer(sizes, Tenant("ours", listed=True), 1, Limits()).tenant.name == "ours"


async def test_labels_are_bounded_and_a_listed_tenant_keeps_its_own(rig):
    engine, gateway = await rig.pair(Call.finish)
    for number in range(105):
        await gateway.post(chat(), headers=named(f"t{number}"))
    await gateway.service.reload(config(engine, tenant_weights={"late": 2}))
    await gateway.post(chat(), headers=named("late"))
    assert await gateway.metric("tenant_completed_total", tenant="(other)") == 5
    assert await gateway.metric("tenant_completed_total", tenant="late") == 1
