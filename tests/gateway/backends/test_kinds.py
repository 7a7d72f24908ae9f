"""Each kind of engine, against a mock that follows its documented behaviour."""

import asyncio
from typing import get_args

import pytest

from gateway.backends.fetch import Reply
from gateway.backends.kinds import KINDS
from gateway.config.settings import KindName
from gateway.scheduling.engine.calibration import Report
from tests.support import dialects
from tests.support.engine import Call
from tests.support.gateway import COMPLETIONS, chat
from tests.support.kinds import PAGES
from tests.support.waiting import until

QUICK_PROBES = {"probe_interval_s": 0.005}


def pages(by_path):
    async def get(path):
        return Reply(200, by_path[path].encode()) if path in by_path else Reply(404, b"")

    return get


@pytest.mark.parametrize("kind", ["vllm", "sglang", "tgi", "llamacpp"])
async def test_each_kind_is_detected_counts_prompts_and_has_its_metrics_read(rig, kind):
    engine, gateway = await rig.pair(Call.finish, kind=kind, kv_budget=5000)
    text = "incomprehensibilities " * 7
    for answer in (gateway.post(chat(text)), gateway.post({"prompt": text}, COMPLETIONS)):
        assert (await answer).headers["x-sortedf-prompt-tokens"] == "7"
    assert gateway.view_of(engine).kind.name == kind
    engine.script = None
    gateway.post(chat(stream=True))
    await until(lambda: gateway.view_of(engine).metrics_up)


@pytest.mark.parametrize("kind", ["vllm", "sglang"])
async def test_the_budget_is_read_even_from_an_engine_whose_models_need_a_key(rig, kind):
    engine = await rig.engine(kind=kind, kv_tokens=1234, key="k")
    view = (await rig.gateway(engine)).view_of(engine)
    assert (view.kind.name, view.kv_budget) == (kind, 1234)


@pytest.mark.parametrize("kind", PAGES)
async def test_every_kind_serves_with_no_setting(rig, kind):
    engine, gateway = await rig.pair(Call.finish, kind=kind)
    assert (await gateway.post(chat())).status == 200
    assert gateway.view_of(engine).state.capacity.size_unknown == (kind == "generic")


@pytest.mark.parametrize(
    ("kind", "costly"), [("sglang", "/health"), ("llamacpp", "/metrics"), ("trtllm", "/metrics")]
)
async def test_a_page_that_generates_or_wakes_the_engine_is_left_alone(rig, kind, costly):
    engine, _ = await rig.pair(kind=kind, timeouts=QUICK_PROBES)
    await engine.probed(20)
    assert not engine.asked(costly)


async def test_litellms_health_page_which_generates_is_left_alone(rig):
    engine = await rig.engine(kind="generic")
    engine.pages["/health/liveliness"] = lambda call: (200, "I'm alive!")
    await rig.gateway(engine, timeouts=QUICK_PROBES)
    await until(lambda: engine.asked("/health/liveliness") > 20)
    assert not engine.asked("/health")


async def test_an_older_llamacpp_counts_a_chat_with_its_template(rig):
    engine, gateway = await rig.pair(Call.finish, kind="llamacpp")
    del engine.pages["/v1/chat/completions/input_tokens"]
    engine.pages["/apply-template"] = lambda call: (200, {"prompt": "word " * 31})
    assert (await gateway.post(chat())).headers["x-sortedf-prompt-tokens"] == "31"


async def test_ollama_which_has_only_a_list_of_models_is_served_and_measured(rig):
    engine = await rig.engine(Call.finish, kind="generic")
    del engine.pages["/health"]
    gateway = await rig.gateway(engine)
    assert (await gateway.post(chat())).status == 200
    assert gateway.view_of(engine).state.capacity.size_unknown


async def test_nims_pages_are_found(rig):
    engine = await rig.engine(kv_tokens=1234)
    engine.pages["/v1/metrics"] = engine.pages.pop("/metrics")
    engine.pages["/v1/health/ready"] = engine.pages.pop("/health")
    view = (await rig.gateway(engine)).view_of(engine)
    assert (view.kv_budget, view.metrics_up) == (1234, True)
    engine.pages["/v1/health/ready"] = lambda call: (503, b"")
    await until(lambda: view.problem)


@pytest.mark.parametrize(
    ("labels", "ranks", "tokens"),
    [
        ('num_gpu_blocks="128",kv_cache_size_tokens="4096"', 1, 127 * 32),
        ('num_gpu_blocks="512",kv_cache_size_tokens="4096"', 4, 127 * 32),
        ('num_gpu_blocks="512"', 4, 127 * 32),
        ('num_gpu_blocks="128",kv_cache_size_tokens="1500"', 1, 1500),  # A hybrid model.
        ('num_gpu_blocks="128",kv_cache_size_tokens="32768"', 1, 127 * 256),  # Context parallel.
        ('num_gpu_blocks="None"', 1, None),
    ],
)
async def test_vllms_blocks_are_already_summed_over_its_ranks(labels, ranks, tokens):
    line = 'vllm:cache_config_info{{block_size="32",engine="{}",{}}} 1.0\n'
    page = "".join(line.format(rank, labels) for rank in range(ranks))
    assert (await KINDS["vllm"].facts(pages({"/metrics": page}))).kv_tokens == tokens


async def test_sglangs_capacity_is_for_each_data_parallel_rank():
    state = '{"effective_max_running_requests_per_dp": 48}'
    info = f'{{"max_total_num_tokens": 1000, "internal_states": [{state}, {state}]}}'
    facts = await KINDS["sglang"].facts(pages({"/get_server_info": info}))
    assert (facts.kv_tokens, facts.max_sequences) == (1000, 48)
    assert facts.ranks == ("0", "1")


def test_sglangs_tensor_parallel_duplicates_count_once():
    gauges = {"num_running_reqs": (3, 5), "num_queue_reqs": (1, 0), "token_usage": (0.25, 0.75)}
    page = "".join(
        f'sglang:{name}{{dp_rank="{dp}",tp_rank="{tp}"}} {value}\n'
        for name, values in gauges.items()
        for dp, value in enumerate(values)
        for tp in range(4)
    )
    assert KINDS["sglang"].report(page.encode()) == Report(8, 1, 0.5)


def test_absurd_gauges_are_no_report():
    for value in (b"NaN", b"+Inf", b"-1", b"1e308", b"many"):
        page = b"vllm:num_requests_running %b\nvllm:num_requests_waiting 0\n" % value
        assert KINDS["vllm"].report(page * 2) is None


@pytest.mark.parametrize(
    ("kind", "max_tokens", "at_once"),
    [
        ("tgi", 500, 5),
        ("tgi", 4000, 2),  # It takes 1,024 at a time.
        ("trtllm", 1400, 2),
        ("llamacpp", 900, 3),
        ("llamacpp", None, 4),
        ("llamacpp", 10, 4),  # Its slots.
    ],
)
async def test_output_is_reserved_where_the_engine_needs_it(rig, kind, max_tokens, at_once):
    engine, gateway = await rig.pair(kind=kind, kv_budget=3000)
    answers = [gateway.post(chat(max_tokens=max_tokens)) for _ in range(8)]
    await until(lambda: len(engine.open) + gateway.waiting == 8 and len(engine.open) >= at_once)
    await engine.probed()
    assert len(engine.open) == at_once
    engine.release()
    await asyncio.gather(*answers)


async def test_llamacpp_keeps_the_budget_of_an_unstreamed_request_whose_client_left(rig):
    engine, gateway = await rig.pair(kind="llamacpp", kv_budget=1500)
    left = gateway.post(chat(max_tokens=1000))
    call = await engine.next_call()
    left.cancel()
    assert await gateway.outcomes(1) == ["cancelled"]
    waiting = await gateway.enqueue(chat(max_tokens=1000))
    assert engine.open == [call]
    engine.release()
    assert (await waiting).status == 200


@pytest.mark.parametrize(("kind", "total"), [("llamacpp", 12), ("vllm", 6)])
async def test_llamacpps_usage_covers_one_choice(rig, kind, total):
    _, gateway = await rig.pair(lambda call: call.finish(6), kind=kind, kv_budget=5000)
    await gateway.post(chat(n=2))
    assert gateway.records[0].output_tokens == total


async def test_tgis_overload_event_is_retried_before_the_client_sees_it(rig):
    engine, gateway = await rig.pair(kind="tgi", kv_budget=5000)
    answer = gateway.post(chat(model="tgi", stream=True))
    refused = await engine.next_call()
    refused.write(dialects.event({"error": {"message": "Model is overloaded"}}))
    refused.end()
    engine.release()
    assert (await answer).body == engine.calls[1].sent


async def test_a_route_goes_only_to_engines_that_serve_it(rig):
    tgi, vllm = [await rig.engine(Call.finish, kind=kind) for kind in ("tgi", "vllm")]
    both = await rig.gateway([tgi, vllm], kv_budget=5000)
    await both.post({"input": "Hi"}, "/v1/responses")
    await both.post({"inputs": "Hi"}, "/generate")
    assert [each.calls[0].path for each in (tgi, vllm)] == ["/generate", "/v1/responses"]
    assert (await (await rig.gateway(vllm)).post({"inputs": "Hi"}, "/generate")).status == 404


@pytest.mark.parametrize(("kind", "page"), [("tgi", "/info"), ("llamacpp", "/props")])
async def test_a_page_that_fails_for_a_while_lifts_no_limit(rig, kind, page):
    engine, gateway = await rig.pair(kind=kind, kv_budget=5000, timeouts=QUICK_PROBES)
    before = gateway.view_of(engine).state.capacity
    engine.pages[page] = lambda call: (503, b"")
    await engine.probed(20)
    assert gateway.view_of(engine).state.capacity == before


async def test_an_engine_that_restarts_as_something_else_is_identified_again(rig):
    engine, gateway = await rig.pair(kv_budget=5000)
    engine.kill()
    await until(lambda: not gateway.service.ready)
    engine.pages = (await rig.engine(kind="llamacpp", models=["new"], up=False)).pages
    await engine.start()
    await until(lambda: gateway.service.ready)
    view = gateway.view_of(engine)
    assert (view.models, view.state.capacity.overflow_is_fatal) == (("new",), True)


def test_the_settings_can_name_every_kind_and_no_other():
    assert set(get_args(KindName)) == {"auto", *KINDS}
