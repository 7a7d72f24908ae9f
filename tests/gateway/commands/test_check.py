import asyncio
import re

import pytest

from gateway.cli import main


async def check(capsys, *flags):
    status = await asyncio.to_thread(main, ["check", *flags])
    return status, re.sub(" +", " ", "".join(capsys.readouterr()))


async def test_check_prints_what_it_found_and_will_use(rig, capsys):
    engine = await rig.engine(models=["m", "\x1b[31m"], kv_tokens=4064)
    status, text = await check(capsys, "--backend", engine.url)
    assert status == 0 and "\x1b" not in text and not engine.calls
    for row in (
        "kind vllm",
        "KV budget 4064 tokens (read from the engine)",
        "prompt tokens the engine's tokenize route",
        "metrics readable",
    ):
        assert row in text


async def test_check_fails_for_an_engine_that_is_down(rig, capsys):
    down, llamacpp = await rig.engine(up=False), await rig.engine(kind="llamacpp")
    status, text = await check(capsys, "--backend", down.url, "--backend", llamacpp.url)
    assert (status, text.count("not usable")) == (1, 1)
    status, text = await check(capsys, "--backend", llamacpp.url, "--kv-budget", "4096")
    assert status == 0 and "all of max_tokens" in text


async def test_check_refuses_wrong_settings(capsys):
    assert await check(capsys) == (
        2,
        "sortedf: no engine given: pass --backend URL, "
        "or list `backends` in the file that --config names\n",
    )


@pytest.mark.parametrize("route", ["/v1/chat/completions", "/v1/models", "/generate"])
async def test_check_fails_for_a_url_that_ends_in_a_route(rig, capsys, route):
    url = (await rig.engine()).url + route
    status, text = await check(capsys, "--backend", url, "--kv-budget", "4096")
    assert status == 1 and f"ends in the route {route};" in text


async def test_an_embedding_engine_needs_no_budget(rig, capsys):
    vllm, generic = await rig.engine(kv_tokens=0), await rig.engine(kind="generic")
    generic.pages["/v1/embeddings"] = lambda call: (405, {})
    status, text = await check(capsys, "--backend", vllm.url, "--backend", generic.url)
    assert (status, text.count("no KV cache")) == (0, 2)


async def test_check_shows_what_a_running_gateway_has_learned(rig, capsys, monkeypatch):
    keys = {"SORTEDF_API_KEYS": "secret"}
    engine, gateway = await rig.pair(environ=keys)
    step_time = gateway.view_of(engine).state.step_model
    step_time.terms, step_time.observations = step_time.terms._replace(base_s=0.0123), 7
    status, text = await check(capsys, "--gateway", gateway.url)
    assert status == 1 and "needs one of its keys" in text
    monkeypatch.setenv(*keys.popitem())
    status, text = await check(capsys, "--gateway", gateway.url)
    assert status == 0 and f"learned about {engine.url}" in text
    assert "base 12.3 ms" in text and "from 7 observations" in text


async def test_check_fails_for_a_gateway_that_is_down_or_is_none(rig, capsys):
    down, other = await rig.engine(up=False), await rig.engine()
    other.pages["/status"] = lambda call: (200, {"engines": [{"url": "u"}]})
    for url in (down.url, other.url):
        status, text = await check(capsys, "--backend", other.url, "--gateway", url)
        assert status == 1 and "not readable" in text and "kind vllm" in text
    assert (await check(capsys, "--gateway", "9000"))[0] == 2
