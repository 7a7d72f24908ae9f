"""Sessions, deadlines and timeouts: from a request to its job, its log line and its refusal."""

import json

import pytest

from gateway.server.intake import hints
from tests.support.engine import Call
from tests.support.gateway import CHAT, chat, running_gateway, sized

CLAUDE = {"x-claude-code-session-id": "s"}


async def job_of(rig, body, path=CHAT, headers=None, **settings):
    engine, gateway = await rig.pair(**settings)
    gateway.post(body, path, headers)
    await engine.next_call()
    (exchange,) = gateway.service.exchanges
    return exchange.admission.job


def test_a_session_is_the_same_number_in_every_process():
    assert hints.session({"x-sortedf-session": "s"}, "", None) == 3036358294813820643
    assert hints.session({}, "", None) is None


def test_agents_threads_and_tenants_have_sessions_of_their_own():
    sessions = [
        hints.session(CLAUDE, "", None),
        hints.session(CLAUDE, "another tenant", None),
        hints.session(CLAUDE | {"x-claude-code-agent-id": "a"}, "", None),
        hints.session({"session-id": "s", "thread-id": "t1"}, "", None),
        hints.session({"session-id": "s", "thread-id": "t2"}, "", None),
    ]
    assert len(set(sessions)) == len(sessions)


@pytest.mark.parametrize(
    ("user_id", "headers", "named"),
    [
        ('{"device_id":"d","session_id":"s"}', {}, True),
        ("user_1_account_2_session_s", {}, True),
        ("a person", {"X-Session-Id": "s"}, True),
        ("a person", {}, False),
    ],
)
async def test_a_session_is_named_by_a_header_or_by_the_body(rig, user_id, headers, named):
    job = await job_of(rig, chat(metadata={"user_id": user_id}), "/v1/messages", headers)
    assert job.session == (hints.session(CLAUDE, "", None) if named else None)


@pytest.mark.parametrize(
    ("headers", "deadline_s"),
    [({}, 300), ({"x-sortedf-deadline-ms": "90000"}, 90), ({"x-sortedf-priority": "low"}, None)],
)
async def test_a_deadline_is_the_headers_or_else_the_classs(rig, headers, deadline_s):
    job = await job_of(rig, chat(), headers=headers, deadlines_s={"default": 300})
    assert job.deadline_s == (deadline_s and pytest.approx(deadline_s, abs=20))


@pytest.mark.parametrize("value", ["0", "-1", "2s", "1.5", "nan", "9" * 30])
async def test_a_deadline_that_is_no_time_is_refused(rig, value):
    _, gateway = await rig.pair(Call.finish)
    answer = await gateway.post(chat(), headers={"x-sortedf-deadline-ms": value})
    assert answer.status == 400 and "x-sortedf-deadline-ms" in answer.json["error"]["message"]


async def test_an_sdks_timeout_is_no_deadline(rig):
    job = await job_of(rig, chat(), headers={"x-stainless-timeout": "30"})
    assert job.deadline_s is None


async def test_retry_after_grows_with_the_backlog_up_to_a_minute(rig):
    waits = []
    for output_tokens in (10, 1500, 900_000):
        engine, gateway = await rig.pair(
            kv_tokens=max(100, output_tokens), limits={"max_backlog_requests": 1}
        )
        gateway.post(sized(80, output_tokens))
        await engine.next_call()
        await gateway.enqueue(sized(80, output_tokens, "b"))
        waits.append(int((await gateway.post(chat())).headers["Retry-After"]))
    assert 1 == waits[0] < waits[1] < waits[2] == 60


async def logged(rig, log, bodies, environ=None):
    def answer(call):
        usage = {"prompt_tokens": 400, "prompt_tokens_details": {"cached_tokens": 96}}
        call.reply(200, {"choices": [{"finish_reason": "stop"}], "usage": usage})

    engine = await rig.engine(answer)
    async with running_gateway(engine, environ, request_log=str(log)) as gateway:
        for body in bodies:
            await gateway.post(body, headers={"x-sortedf-session": "SECRET"})
        assert await gateway.metric("prefix_cache_hits_total") == 96 * len(bodies)
    assert "SECRET" not in log.read_text()
    return [json.loads(line) for line in log.read_text().splitlines()]


async def test_the_log_shows_a_shared_prefix_and_no_text(rig, tmp_path):
    start = "SECRET " * 400
    bodies = [chat(start + "a " * 400), chat(start + "b " * 400)]
    first, second = await logged(rig, tmp_path / "log", bodies)
    assert first["session"] == second["session"] and first["cached_tokens"] == 96
    blocks = range(len(first["prefix_tokens"]))
    assert len(first["prefix_hashes"]) == 8 * len(blocks)
    same = [
        first["prefix_hashes"][8 * at :][:8] == second["prefix_hashes"][8 * at :][:8]
        for at in blocks
    ]
    assert same == sorted(same, reverse=True)
    shared = sum(first["prefix_tokens"][: sum(same)]) / sum(first["prefix_tokens"])
    assert shared == pytest.approx(len(start) / (len(start) + 800), abs=0.1)


@pytest.mark.parametrize("environ", [{}, {"SORTEDF_REQUEST_LOG_KEY": "SECRET"}])
async def test_two_logs_have_the_same_hashes_only_under_one_key(rig, tmp_path, environ):
    (one,), (two,) = [await logged(rig, tmp_path / n, [chat("a " * 400)], environ) for n in "ab"]
    same = [one[key] == two[key] for key in ("session", "prefix_hashes")]
    assert same == [bool(environ)] * 2
