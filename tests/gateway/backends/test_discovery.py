"""Engines behind a DNS name, with a stand-in resolver."""

import asyncio
import socket

import pytest

from gateway.backends.discovery import discover
from tests.support.engine import Call
from tests.support.gateway import chat, sized
from tests.support.waiting import until


class Dns:
    def __init__(self, *addresses):
        self.addresses, self.asked = addresses, 0

    async def __call__(self, name):
        self.asked += 1
        if self.addresses is None:
            raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")
        return list(self.addresses)


def url(engine):
    return f"dns+http://engines.test:{engine.port}"


async def test_a_dual_stack_engine_counts_once():
    name = "dns+https://engines.test:8000/a"
    assert await discover(name, Dns("127.0.0.1", "::1")) == ["https://127.0.0.1:8000/a"]
    assert await discover(name, Dns("::1")) == ["https://[::1]:8000/a"]


async def test_engines_come_and_go_under_load_with_nothing_lost(rig):
    first = await rig.engine(lambda call: call.tokens(), kv_tokens=210, host="127.0.0.2")
    second = await rig.engine(first.script, kv_tokens=210, host="127.0.0.3", port=first.port)
    dns = Dns(first.host)
    gateway = await rig.gateway(url(first), resolver=dns)
    answers = [gateway.post(sized(90, tag=number, stream=True)) for number in range(30)]
    await until(lambda: (len(first.open), gateway.waiting) == (2, 28))
    dns.addresses = first.host, second.host
    await until(lambda: len(second.open) == 2)
    dns.addresses = (second.host,)
    await until(lambda: gateway.view_of(first).retired)
    first.release()
    await until(lambda: first.url not in gateway.service.fleet.engines)
    second.release()
    await asyncio.gather(*answers)
    assert await gateway.outcomes(30) == ["completed"] * 30
    assert (len(first.calls), len(second.calls)) == (2, 28)
    await until(lambda: not first.transports)


async def test_an_engine_that_returns_while_it_drains_keeps_its_state(rig):
    engine = await rig.engine(kv_tokens=100)
    gateway = await rig.gateway(url(engine), resolver=(dns := Dns(engine.host)))
    answers = [gateway.post(sized(80))]
    await engine.next_call()
    dns.addresses = ()
    await until(lambda: gateway.view_of(engine).retired)
    answers.append(await gateway.enqueue(sized(80, tag="b")))
    dns.addresses = (engine.host,)
    await until(lambda: gateway.view_of(engine).state.open)
    await engine.probed()
    assert len(engine.calls) == 1
    engine.release()
    await asyncio.gather(*answers)


@pytest.mark.parametrize("models", [[], ["m"]])
async def test_requests_wait_and_show_while_engines_scale_from_zero(rig, models):
    engine, dns = await rig.engine(Call.finish), Dns()
    backend = {"url": url(engine), "models": models}
    gateway = await rig.gateway(backend, resolver=dns, timeouts={"outage_s": 0.01})
    for _ in range(2):  # At the start, and after the last engine has left.
        answer = gateway.post(chat())
        await until(lambda: gateway.service.queues)
        await until(lambda asked=dns.asked: dns.asked > asked + 2)
        assert (await gateway.get("/ready")).status == 200
        assert await gateway.metric("num_requests_waiting") == 1
        assert await gateway.metric("backlog_work_seconds") > 0
        dns.addresses = (engine.host,)
        assert (await answer).status == 200
        dns.addresses = ()
        await until(lambda: not gateway.service.fleet.engines)


async def test_engines_stay_while_dns_fails_and_it_is_said_once(rig, caplog):
    engine = await rig.engine(Call.finish)
    gateway = await rig.gateway(url(engine), resolver=(dns := Dns(engine.host)))
    dns.addresses = None
    await until(lambda: dns.asked > 5)
    assert (await gateway.post(chat())).status == 200
    assert caplog.text.count("cannot resolve") == 1
