"""One address with several engines behind it: a balancer, a router, or data-parallel ranks."""

import asyncio
import itertools
import logging

import pytest

from gateway.backends.kinds import KINDS
from gateway.backends.signs import Count, Signs
from gateway.cli import main
from tests.support.engine import Call
from tests.support.gateway import chat, sized
from tests.support.waiting import until

QUICK_PROBES = {"probe_interval_s": 0.005}
RANK = "x-data-parallel-rank"
TOKENS = "vllm:generation_tokens_total"


def page(running=(0,), more=""):
    """vLLM's, with so many requests on each rank."""
    ranks = "".join(
        f'vllm:cache_config_info{{block_size="1",engine="{rank}",'
        f'num_gpu_blocks="{1001 * len(running)}"}} 1\n'
        f'vllm:num_requests_running{{engine="{rank}"}} {count}\n'
        f'vllm:num_requests_waiting{{engine="{rank}"}} 0\n'
        for rank, count in enumerate(running)
    )
    return 200, (ranks + more).encode()


async def status(gateway):
    return (await gateway.get("/status")).json["engines"]


def as_a_service(engine, pods):
    """Each connection stays with one pod."""
    turns, pod_of = itertools.count(), {}

    def metrics(call):
        pod = pod_of.setdefault(call.transport, next(turns)) % pods()
        return page(more=f"process_start_time_seconds {1.7e9 + pod}\n")

    engine.pages["/metrics"] = metrics


async def test_a_service_is_noticed_before_the_first_request_and_said_once(rig, caplog):
    engine = await rig.engine(Call.finish)
    as_a_service(engine, lambda: 3)
    with caplog.at_level(logging.WARNING):
        gateway = await rig.gateway(engine, timeouts=QUICK_PROBES)
        capacity = gateway.view_of(engine).state.capacity
        assert capacity.size_unknown and not capacity.prefix_caching
        await engine.probed(80)
    [seen] = await status(gateway)
    assert "dns+http" in seen["hidden_fleet"] and caplog.text.count("hides several") == 1
    assert (seen["kv_budget_tokens"], seen["metrics_up"]) == (None, False)
    assert (await gateway.post(chat())).status == 200


async def test_a_service_is_followed_as_it_grows_and_shrinks(rig):
    engine, pods = await rig.engine(), 1
    as_a_service(engine, lambda: pods)
    view = (await rig.gateway(engine, timeouts=QUICK_PROBES)).view_of(engine)
    assert view.kv_budget == 1000
    pods = 2
    await until(lambda: view.state.capacity.size_unknown)
    pods = 1
    await until(lambda: view.kv_budget == 1000 and not view.state.capacity.size_unknown)


@pytest.mark.parametrize(
    ("name", "values", "hidden"),
    [
        ("process_start_time_seconds", [5, 5, 9, 9, 9], False),  # A restart.
        ("process_start_time_seconds", [5, 5, 9, 9, 5], True),
        ("vllm:generation_tokens_total", [50, 60, 0, 10, 20], False),
        ("vllm:generation_tokens_total", [50, 40, 60, 45], True),
    ],
)
def test_a_restart_is_no_fleet(name, values, hidden):
    signs = Signs()
    for value in values:
        signs.compare(f"{name} {value}\n".encode(), KINDS["vllm"])
    assert bool(signs.finding) == hidden


@pytest.mark.parametrize(("shown", "hidden"), [([0, 0, 20, 20, 20, 20], False), ([10] * 6, True)])
def test_late_gauges_are_no_fleet(shown, hidden):
    signs = Signs()
    for each in shown:
        signs.count([Count(each, 20, 20)])
    assert bool(signs.finding) == hidden


async def test_gauges_that_show_a_part_of_the_requests_reveal_a_fleet(rig):
    engine = await rig.engine(lambda call: call.tokens())
    engine.pages["/metrics"] = lambda call: page(
        [len(engine.open) // 3], f"{TOKENS} {len(engine.page_calls)}\n"
    )
    gateway = await rig.gateway(engine, timeouts=QUICK_PROBES)
    for tag in range(30):
        gateway.post(sized(90, tag=tag, stream=True))
    await until(lambda: "only some" in str(gateway.view_of(engine).address.hidden_fleet))


async def test_gauges_that_stand_still_on_a_live_page_are_no_fleet(rig):
    engine = await rig.engine()
    engine.pages["/metrics"] = lambda call: page([1], f"uptime {len(engine.page_calls)}\n")
    gateway = await rig.gateway(engine, timeouts=QUICK_PROBES)
    for tag in range(9):
        gateway.post(sized(20, tag=tag))
    await until(lambda: len(engine.open) == 9)
    await engine.probed(20)
    assert not gateway.view_of(engine).address.hidden_fleet


@pytest.mark.parametrize(
    ("path", "listing", "flags"),
    [
        ("/list_workers", {"urls": ["http://a:1@0", "http://a:1@1", "http://b:1"]}, True),
        ("/workers", {"workers": [{"url": "http://a:1"}, {"url": "http://b:1/"}]}, True),
        ("/workers", {"workers": [{"url": "http://a:1", "worker_type": "prefill"}] * 2}, False),
        ("/workers", {"workers": [{"url": "$(reboot)"}, None]}, False),
    ],
)
async def test_check_prints_a_routers_workers_as_flags(rig, capsys, path, listing, flags):
    engine = await rig.engine()
    engine.pages[path] = lambda call: (200, listing)
    assert await asyncio.to_thread(main, ["check", "--backend", engine.url]) == 0
    text = capsys.readouterr().out
    assert "router with 2 workers" in text
    assert ("--backend http://a:1 --backend http://b:1\n" in text) == flags == ("--backend" in text)


async def with_ranks(rig, rank_of, **settings):
    def metrics(call):
        running = [sum(rank_of(each) == rank for each in engine.open) for rank in range(2)]
        return page(running, f"{TOKENS} {len(engine.page_calls)}\n")

    engine = await rig.engine(lambda call: call.tokens())
    engine.pages["/metrics"] = metrics
    return engine, await rig.gateway(engine, timeouts=QUICK_PROBES, **settings)


async def test_each_rank_is_an_engine_with_its_own_cache(rig):
    engine, gateway = await with_ranks(rig, lambda call: int(call.headers[RANK]))
    for tag in range(3):
        gateway.post(sized(600, tag=tag, stream=True), headers={RANK: "0"})
    await until(lambda: len(engine.open) == 2 and gateway.waiting == 1)
    await engine.probed(20)
    assert sorted(call.headers[RANK] for call in engine.open) == ["0", "1"]
    assert [(e["url"], e["kv_budget_tokens"], e["running"]) for e in await status(gateway)] == [
        (f"{engine.url}#{rank}", 1000, 1) for rank in range(2)
    ]


async def test_a_budget_is_for_all_ranks_together(rig):
    _, gateway = await with_ranks(rig, lambda call: 0, kv_budget=900)
    assert [each["kv_budget_tokens"] for each in await status(gateway)] == [450, 450]


async def test_ranks_that_ignore_the_header_are_a_hidden_fleet_and_lose_no_request(rig):
    engine, gateway = await with_ranks(rig, lambda call: 0)
    answers = [gateway.post(sized(600, tag=tag, stream=True)) for tag in range(3)]
    await until(lambda: len(engine.open) == 3)
    assert RANK not in engine.calls[2].headers
    engine.release()
    assert [(await each).status for each in answers] == [200] * 3
    await until(lambda: [*gateway.service.fleet.engines] == [engine.url])
    assert "X-data-parallel-rank" in (await status(gateway))[0]["hidden_fleet"]


async def test_a_drained_engine_finishes_its_requests_and_comes_back(rig):
    engine, gateway = await rig.pair(timeouts={"outage_s": 60})
    running, view = gateway.post(chat()), gateway.view_of(engine)
    await engine.next_call()
    view.drain(True)
    later = await gateway.enqueue(chat())
    engine.release()
    assert (await running).status == 200
    await gateway.service.fleet.update(gateway.service.config)
    await engine.probed()
    assert view.empty and gateway.waiting == 1 and gateway.service.ready
    view.drain(False)
    assert (await later).status == 200
