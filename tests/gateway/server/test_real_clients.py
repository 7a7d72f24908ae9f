"""What works against an engine works through the gateway."""

import gzip
import json
import sys

import brotli
import pytest

from gateway.dialects import SCHEDULED_ROUTES
from tests.support import dialects
from tests.support.engine import Call
from tests.support.gateway import CHAT, chat, config, sized
from tests.support.waiting import until

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

AUDIO = "/v1/audio/transcriptions"
ORIGIN = {"origin": "https://app.example"}
ALLOWED = "access-control-allow-origin"


@pytest.mark.parametrize(("name", "codec"), [("gzip", gzip), ("zstd", zstd), ("br", brotli)])
async def test_a_compressed_body_is_decoded_within_the_limit(rig, name, codec):
    engine, gateway = await rig.pair(Call.finish, limits={"max_body_bytes": 1000})
    for text, status in (("a", 200), ("a" * 5_000_000, 413)):
        body = codec.compress(json.dumps(chat(text)).encode())
        assert (await gateway.post(body, headers={"content-encoding": name})).status == status
    assert [call.json for call in engine.calls] == [chat("a")]


@pytest.mark.parametrize(
    ("bearer", "key", "status"), [("other", "ours", 200), ("ours", "other", 200), ("a", "b", 401)]
)
async def test_either_of_two_credentials_will_do(rig, bearer, key, status):
    _, gateway = await rig.pair(Call.finish, environ={"SORTEDF_API_KEYS": "ours"})
    headers = {"authorization": f"Bearer {bearer}", "x-api-key": key}
    assert (await gateway.post(chat(), headers=headers)).status == status


async def test_a_long_header_reaches_the_engine(rig):
    engine, gateway = await rig.pair(Call.finish)
    assert (await gateway.post(chat(), headers={"cookie": "a" * 60_000})).status == 200
    assert len(engine.calls[0].headers["cookie"]) == 60_000


def multipart(model):
    decoy = 'Content-Disposition: form-data; name="model"\r\n\r\nchat'
    parts = [('"file"; filename="model"', decoy), ("model_name", "chat"), ('"model"', model)]
    lines = [f"--B\r\nContent-Disposition: form-data; name={a}\r\n\r\n{b}\r\n" for a, b in parts]
    return 'multipart/form-data; boundary="B"', "".join([*lines, "--B--\r\n"])


@pytest.mark.parametrize(
    ("form", "served_by"),
    [
        (multipart("org/ears"), 1),
        (multipart("unlisted"), 0),
        (("application/x-www-form-urlencoded", "my_model=chat&model=org%2Fears"), 1),
        (("multipart/form-data; boundary=B", "--B\r\nbroken"), 0),
    ],
)
async def test_a_form_goes_to_the_model_that_it_names(rig, form, served_by):
    engines = [
        await rig.engine(lambda call: call.reply(200, {}), models=[name])
        for name in ("chat", "org/ears")
    ]
    gateway = await rig.gateway(engines[0], extra_routes=[AUDIO])
    await gateway.service.reload(config(engines, extra_routes=[AUDIO]))
    await gateway.post(form[1].encode(), AUDIO, {"content-type": form[0]})
    assert [call.body for call in engines[served_by].calls] == [form[1].encode()]


async def cors_pair(rig, **settings):
    def allowed(call):
        return {ALLOWED: ORIGIN["origin"]} if call.headers.get("origin") == ORIGIN["origin"] else {}

    engine, gateway = await rig.pair(lambda call: call.reply(200, {}, allowed(call)), **settings)
    for path in ("/v1/models", "/health", "/metrics"):
        page = engine.pages[path]
        engine.pages[path] = lambda call, page=page: (*page(call)[:2], allowed(call))
    return engine, gateway


async def test_every_route_has_the_engines_preflight(rig):
    _, gateway = await cors_pair(rig, environ={"SORTEDF_API_KEYS": "ours"})
    for path in (*SCHEDULED_ROUTES, "/v1/models", "/v1/models/m", "/health", "/status"):
        answer = await gateway.post(None, path, ORIGIN, "OPTIONS")
        assert (answer.status, answer.headers.get(ALLOWED)) == (200, ORIGIN["origin"]), path


@pytest.mark.parametrize(("origin", "allowed"), [(ORIGIN["origin"], True), ("https://no", False)])
async def test_own_answers_are_open_to_the_origins_that_the_engine_allows(rig, origin, allowed):
    engine, gateway = await cors_pair(rig)
    headers = {"origin": origin}
    answers = [
        await gateway.get("/v1/models", headers),
        await gateway.get("/nothing", headers),
        await gateway.post(b"{", headers=headers),
        await gateway.post(chat(), headers=headers),
    ]
    assert [each.status for each in answers] == [200, 404, 400, 200]
    assert [each.headers.getall(ALLOWED, []) for each in answers] == [[origin] * allowed] * 4
    assert sum("origin" in call.headers for call in engine.page_calls) == 1


async def busy_pair(rig, **settings):
    """A context of 100 tokens, in a cache of 300 that is partly in use."""
    engine = await rig.engine(kv_tokens=300)
    gateway = await rig.gateway({"url": engine.url, "context_tokens": 100}, **settings)
    gateway.post(sized(50))
    await engine.next_call()
    engine.script = lambda call: call.reply(400, {"error": {"code": "the engine's"}})
    return engine, gateway


@pytest.mark.parametrize("route", [CHAT, "/v1/completions", "/v1/messages", "/v1/responses"])
async def test_a_prompt_that_can_never_run_is_refused_at_once(rig, route):
    engine, gateway = await busy_pair(rig)
    text = "word " * 400
    key = {"/v1/completions": "prompt", "/v1/responses": "input"}.get(route)
    for _ in range(2):  # The second time its count is remembered.
        answer = await gateway.post({"model": "m", key: text} if key else chat(text), route)
        assert (answer.status, answer.code) == (400, "context_length_exceeded")
    assert len(engine.calls) == 1


@pytest.mark.parametrize(
    ("body", "settings"),
    [
        (chat("word " * 400, truncate_prompt_tokens=50), {}),
        (chat(novel_field="word " * 400), {}),
        (chat("word " * 400), {"observe": True}),
    ],
)
async def test_in_doubt_the_engine_judges_a_long_prompt_without_a_wait(rig, body, settings):
    _, gateway = await busy_pair(rig, **settings)
    assert (await gateway.post(body)).code == "the engine's"


async def test_a_batch_is_not_too_long_for_the_sum_of_its_prompts(rig):
    _, gateway = await busy_pair(rig)
    body = {"model": "m", "prompt": ["a " * 60, "b " * 60], "max_tokens": 1}
    assert (await gateway.post(body, "/v1/completions")).code == "the engine's"


@pytest.mark.parametrize("route", [CHAT, "/v1/completions"])
@pytest.mark.parametrize("tokens_per_event", [1, 2, 5])
@pytest.mark.parametrize("shown_by_usage", [False, True])
async def test_an_event_may_hold_several_tokens(rig, route, tokens_per_event, shown_by_usage):
    def answer(call):
        parts = dialects.stream(route, 2, 30 * tokens_per_event, False, "usage" in call.json)
        event = parts.token.replace(b" word", b" word" * tokens_per_event)
        call.write(parts.opening + event * 30 + parts.ending)
        call.end()

    engine, gateway = await rig.pair(answer)
    background = set(gateway.service._tasks)
    body = chat(stream=True) if route == CHAT else {"model": "m", "prompt": "a", "stream": True}
    await gateway.post(body | ({"usage": True} if shown_by_usage else {}), route)
    await until(lambda: gateway.records and not gateway.service._tasks - background)
    assert (await gateway.post(body, route)).body == engine.calls[1].sent
    await gateway.outcomes(2)
    assert gateway.records[1].output_tokens == pytest.approx(30 * tokens_per_event, abs=1)
