"""Spans, as a collector receives them over OTLP."""

import os
import sys

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from gateway.server.telemetry.tracing import open_tracer
from tests.support import dialects
from tests.support.engine import Call
from tests.support.gateway import chat, running_gateway, sized
from tests.support.waiting import until

TRACE, CALLER = "ab" * 16, "cd" * 8
PARENT = {"traceparent": f"00-{TRACE}-{CALLER}-01", "tracestate": "mine=1"}
ERROR = 2


@pytest.fixture(autouse=True)
def no_other_collector(monkeypatch):
    for name in [each for each in os.environ if each.startswith("OTEL_")]:
        monkeypatch.delenv(name)


@pytest.fixture
async def collector(rig, monkeypatch):
    mock = await rig.engine()
    mock.pages["/v1/traces"] = lambda call: (200, b"")
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", mock.url)
    monkeypatch.setenv("OTEL_BSP_SCHEDULE_DELAY", "10")
    return mock


def resources(collector):
    exports = (ExportTraceServiceRequest.FromString(call.body) for call in collector.page_calls)
    return [each for export in exports for each in export.resource_spans]


async def spans(collector, count):
    """In the order that they ended."""

    def received():
        return [
            s for each in resources(collector) for scope in each.scope_spans for s in scope.spans
        ]

    await until(lambda: len(received()) >= count)
    return received()


def plain(value):
    inner = getattr(value, value.WhichOneof("value"))
    return list(map(plain, inner.values)) if value.HasField("array_value") else inner


def attributes(holder):
    return {each.key: plain(each.value) for each in holder.attributes}


async def test_a_request_joins_its_callers_trace_with_each_wait_and_attempt(rig, collector):
    engine, gateway = await rig.pair()
    body = chat("a secret", stream=True, stream_options={"include_usage": True})
    answer = gateway.post(body, headers=PARENT | {"authorization": "Bearer secret"})
    (await engine.next_call()).reply(503, {"error": "secret"})
    (await engine.next_call()).finish()
    await answer
    *steps, request = await spans(collector, 5)

    assert (request.name, request.parent_span_id.hex()) == ("chat m", CALLER)
    assert [each.name for each in steps] == ["backlog", "attempt"] * 2
    assert {each.parent_span_id for each in steps} == {request.span_id}
    assert {each.trace_id.hex() for each in (request, *steps)} == {TRACE}
    for call, attempt in zip(engine.calls, steps[1::2], strict=True):
        assert call.headers["traceparent"] == f"00-{TRACE}-{attempt.span_id.hex()}-01"
        assert call.headers["tracestate"] == "mine=1"
        assert attributes(attempt)["server.port"] == engine.port
    assert (steps[1].status.code, attributes(steps[1])["error.type"]) == (ERROR, "engine_busy")
    assert ERROR not in (steps[3].status.code, request.status.code)
    expected = {
        "gen_ai.operation.name": "chat",
        "gen_ai.provider.name": "vllm",
        "gen_ai.request.model": "m",
        "gen_ai.response.finish_reasons": ["stop"],
        "gen_ai.usage.input_tokens": 2,
        "gen_ai.usage.output_tokens": 3,
        "sortedf.attempts": 2,
        "sortedf.queue_s": gateway.records[0].queue_s,
    }
    assert {key: attributes(request).get(key) for key in expected} == expected
    assert attributes(resources(collector)[0].resource)["service.name"] == "sortedf"
    assert not any(b"secret" in each.body or b"word" in each.body for each in collector.page_calls)


async def test_a_wait_that_expires_is_an_error_in_a_trace_of_its_own(rig, collector):
    engine, gateway = await rig.pair(kv_tokens=100, limits={"max_wait_s": 0.05})
    gateway.post(sized(90), headers={"traceparent": f"00-{TRACE}-{CALLER}-00"})
    assert (await engine.next_call()).headers["traceparent"].endswith("-00")  # Not sampled.
    await gateway.post(sized(90, tag="b"), headers={"traceparent": "nonsense"})
    wait, request = await spans(collector, 2)
    assert (wait.name, request.parent_span_id) == ("backlog", b"")
    assert (request.status.code, attributes(request)["error.type"]) == (ERROR, "wait_expired")


async def test_each_attempt_of_a_resumed_stream_has_a_span(rig, collector):
    engine, gateway = await rig.pair(resume_streams=True)
    gateway.post(chat(stream=True))
    first = await engine.next_call()
    first.tokens()
    first.end()
    engine.release()
    *steps, _ = await spans(collector, 5)
    assert [attributes(each).get("error.type") for each in steps[1::2]] == ["stream_broken", None]


async def test_the_last_spans_are_sent_at_the_exit(rig, collector, monkeypatch):
    monkeypatch.setenv("OTEL_BSP_SCHEDULE_DELAY", "600000")
    monkeypatch.setenv("OTEL_SERVICE_NAME", "edge")
    async with running_gateway(await rig.engine(lambda call: call.reply(200, b"{}"))) as gateway:
        await gateway.post({"input": "a"}, "/v1/embeddings")
    assert [each.name for each in await spans(collector, 2)] == ["attempt", "embeddings m"]
    assert attributes(resources(collector)[0].resource)["service.name"] == "edge"


async def test_requests_go_on_while_the_collector_hangs(rig, collector):
    collector.pages["/v1/traces"] = lambda call: None
    _, gateway = await rig.pair(Call.finish)
    await gateway.post(chat())
    await until(lambda: collector.page_calls)
    assert [(await gateway.post(chat())).status for _ in range(20)] == [200] * 20
    (export,) = collector.page_calls
    assert not export.hung_up
    collector.pages["/v1/traces"] = lambda call: (200, b"")
    export.reply(200, b"")


@pytest.mark.parametrize(
    ("name", "value", "warning"),
    [
        ("OTEL_EXPORTER_OTLP_ENDPOINT", "", ""),
        ("OTEL_SDK_DISABLED", "True", ""),
        ("OTEL_TRACES_EXPORTER", "none", ""),
        ("OTEL_TRACES_EXPORTER", "pigeon", "'pigeon' is not installed"),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "pigeon", "http/protobuf or grpc"),
    ],
)
async def test_the_variables_can_leave_tracing_off(
    collector, monkeypatch, caplog, name, value, warning
):
    monkeypatch.setenv(name, value)
    assert open_tracer() is None
    assert warning in caplog.text and bool(caplog.text) == bool(warning)


async def test_without_the_extra_the_log_names_it(collector, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "gateway.server.telemetry.tracing.export", None)
    assert open_tracer() is None
    assert "sortedf[otel]" in caplog.text


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("route", ["/v1/chat/completions", "/v1/messages", "/v1/responses"])
async def test_a_span_has_the_answers_own_id_and_model(rig, collector, route, stream):
    engine, gateway = await rig.pair()
    gateway.post(chat(input="Hi", stream=stream), route)
    call, names = await engine.next_call(), {"id": "answer-1", "model": "m-2026"}
    if stream:  # Only the first of many events has them.
        first = {"type": "start", "choices": [], **names, "message": names, "response": names}
        call.write(dialects.event(first))
        call.finish(20)
    else:
        call.reply(200, dialects.whole(route, 1, 1) | names)
    found = attributes((await spans(collector, 3))[-1])
    assert {name: found[f"gen_ai.response.{name}"] for name in names} == names
