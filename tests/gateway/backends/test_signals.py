"""What an engine's pages mean."""

import asyncio
import logging

import pytest

from gateway.backends.kinds import KINDS
from gateway.scheduling.engine.calibration import Report
from tests.support.engine import Call
from tests.support.gateway import chat, sized
from tests.support.waiting import until

QUICK_PROBES = {"probe_interval_s": 0.005}
QUEUE = "vllm:num_requests_running 2\nvllm:num_requests_waiting 5\n"
ADAPTERS = (
    'vllm:lora_requests_info{{max_lora="1",running_lora_adapters="{}",'
    'waiting_lora_adapters="{}"}} {}\n'
)


def show(engine, lines):
    """`lines()` takes the place of the gauges on its metrics page."""
    info = engine.pages["/metrics"](None)[1].splitlines(keepends=True)[0]
    engine.pages["/metrics"] = lambda call: (200, info + lines().encode())


@pytest.mark.parametrize(
    ("page", "deferred"),
    [
        ("", 0),
        ('vllm:num_requests_waiting_by_reason{reason="deferred"} 3\n', 3),
        ('vllm:num_requests_waiting_by_reason{reason="capacity"} 5\n', 0),
        (ADAPTERS.format("a", "a", 1e9) + ADAPTERS.format("a", "b", 2e9), 5),
        (ADAPTERS.format("a", "a", 2e9) + ADAPTERS.format("a", "b", 1e9), 0),
    ],
)
def test_requests_that_wait_for_an_adapter_are_told_apart(page, deferred):
    assert KINDS["vllm"].report((QUEUE + page).encode()) == Report(2, 5 - deferred, None, deferred)


async def test_a_sleeping_engine_gets_nothing_until_it_wakes(rig):
    engine, gateway = await rig.pair(Call.finish, timeouts=QUICK_PROBES)
    awake = 0
    show(engine, lambda: f'vllm:engine_sleep_state{{sleep_state="awake"}} {awake}\n')
    await until(lambda: "asleep" in str(gateway.view_of(engine).problem))
    answer = await gateway.enqueue(chat())
    assert not engine.calls
    awake = 1
    assert (await answer).status == 200


async def test_a_request_on_a_paused_engine_moves_to_another(rig):
    engines = [await rig.engine() for _ in range(2)]
    gateway = await rig.gateway(engines, timeouts=QUICK_PROBES)
    answer = gateway.post(chat())
    await until(lambda: any(each.calls for each in engines))
    other, paused = sorted(engines, key=lambda each: len(each.calls))
    other.release()
    paused.pages["/is_paused"] = lambda call: (200, {"is_paused": True})
    assert (await answer).status == 200
    assert not gateway.view_of(paused).serving


@pytest.mark.parametrize(("usage", "contradicted"), [(0.04, True), (0.4, False)])
async def test_a_budget_that_the_gauge_contradicts_is_logged_and_still_kept(
    rig, caplog, usage, contradicted
):
    engine, gateway = await rig.pair(
        lambda call: call.tokens(), kv_budget=1000, timeouts=QUICK_PROBES
    )
    answer = gateway.post(sized(400, stream=True))
    await engine.next_call()
    queue = "vllm:num_requests_running 1\nvllm:num_requests_waiting 0\n"
    with caplog.at_level(logging.WARNING):
        show(engine, lambda: f"{queue}vllm:kv_cache_usage_perc {usage}00{len(engine.page_calls)}\n")
        await engine.probed(10)
    view = gateway.view_of(engine)
    assert view.budget_contradicted == ("kv_budget is 1000" in caplog.text) == contradicted
    assert view.learned_tokens == pytest.approx(400 / usage, rel=0.05)
    assert view.state.budget_tokens == 1000 and view.worked_at_s > view.queued_at_s
    engine.release()
    await asyncio.gather(answer)


@pytest.mark.parametrize(
    ("second", "readable"),
    [([], True), ([{"token_usage": "full"}], False), ([None], False)],
)
async def test_sglang_without_metrics_is_read_from_its_loads(rig, second, readable):
    engine = await rig.engine(lambda call: call.tokens(), kind="sglang")
    del engine.pages["/metrics"]

    def loads(call):
        usage = 0.02 + len(engine.page_calls) * 1e-9
        return 200, {"loads": [{"num_running_reqs": 1, "token_usage": usage}, *second]}

    engine.pages["/v1/loads"] = loads
    gateway = await rig.gateway(engine, timeouts=QUICK_PROBES)
    gateway.post(sized(2000, stream=True))
    await engine.next_call()
    await engine.probed(10)
    view = gateway.view_of(engine)
    assert view.metrics_up == readable
    assert view.learned_tokens == pytest.approx(100_000 if readable else 10_000, rel=0.05)


@pytest.mark.parametrize(("waiting_model", "slots"), [("m", 1), ("adapter", None)])
async def test_an_unexplained_queue_is_no_limit_while_adapters_are_in_use(
    rig, waiting_model, slots
):
    engine = await rig.engine(kind="sglang", models=["m", "adapter"])
    gateway = await rig.gateway(engine, timeouts=QUICK_PROBES)
    for model in ("m", waiting_model):
        gateway.post(sized(100, tag=len(engine.calls), model=model, stream=True))
        await engine.next_call()
    engine.calls[0].tokens()
    page = "sglang:num_running_reqs 1\nsglang:num_queue_reqs 1\nsglang:token_usage 0.0100{}\n"
    engine.pages["/metrics"] = lambda call: (200, page.format(len(engine.page_calls)).encode())
    await engine.probed(10)
    assert gateway.view_of(engine).state.calibration.slots == slots
