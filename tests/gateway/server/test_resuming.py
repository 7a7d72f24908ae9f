"""With `resume_streams`, a stream of plain text outlives its engine."""

import asyncio
import json

import pytest

from gateway.server.forwarding.resuming import memory
from tests.support.dialects import event
from tests.support.gateway import CHAT, COMPLETIONS, chat
from tests.support.kinds import count_words
from tests.support.waiting import until

USAGE = {"stream": True, "stream_options": {"include_usage": True}}
DONE = b"data: [DONE]\n\n"
DEAD = event({"error": {"message": "The core died.", "code": 500}}) + DONE


def story(start, end):
    return "".join(f' "é{number}' for number in range(start, end))


class Teller:
    """Answers a call with the story, from wherever the call's prompt has it."""

    def __init__(self, call):
        self.call, body = call, call.json
        begun = body["messages"][-1]["content"] if body.get("continue_final_message") else ""
        self.first = self.at = body.get("prompt", begun).count("é")
        self.end = self.at + (body.get("max_completion_tokens") or body.get("max_tokens") or 16)
        if call.path == CHAT:
            self.send(choices=[{"index": 0, "delta": {"role": "assistant", "content": ""}}])

    def send(self, **fields):
        self.call.write(event({"id": f"id-{id(self)}", "created": id(self), **fields}))

    def say(self, text, reason=None, **fields):
        said = {"delta": {"content": text}} if self.call.path == CHAT else {"text": text}
        self.send(choices=[{"index": 0, **said, "finish_reason": reason}], **fields)

    def tell(self, tokens, each=1):
        for _ in range(tokens // each):
            self.say(story(self.at, self.at + each))
            self.at += each
        return self

    def finish(self):
        self.tell(self.end - self.at).say("", "length")
        prompt, output = count_words(self.call.json), self.at - self.first
        if "stream_options" in self.call.json:
            usage = {"prompt_tokens": prompt, "completion_tokens": output}
            self.send(choices=[], usage=usage | {"total_tokens": prompt + output})
        self.call.write(DONE)
        self.call.end()


def finishes(call):
    Teller(call).finish()


def dies_after(tokens, each=1, last=b""):
    return lambda call: (Teller(call).tell(tokens, each), call.write(last), call.transport.close())


async def fleet(rig, *scripts, kind="vllm", **settings):
    """Two engines. Each call takes the next script, and those after the last finish."""
    scripts, calls = list(scripts), []

    def script(call):
        calls.append(call)
        return (scripts.pop(0) if scripts else finishes)(call)

    engines = [await rig.engine(script, kind=kind) for _ in range(2)]
    settings = {"resume_streams": True, "kv_budget": 10_000} | settings
    return calls, await rig.gateway(engines, **settings)


def check_whole(answer, tokens, prompt_tokens=2):
    *events, done = [each[6:] for each in answer.body.splitlines() if each.startswith(b"data:")]
    *chunks, last = documents = list(map(json.loads, events))
    choices = [each["choices"][0] for each in chunks]
    deltas = [each.get("delta", {"content": each.get("text")}) for each in choices]
    assert "".join(each.get("content", "") for each in deltas) == story(0, tokens)
    assert len({(each["id"], each["created"]) for each in documents}) == 1
    assert not any("role" in each for each in deltas[1:])
    assert [each["finish_reason"] for each in choices if each.get("finish_reason")] == ["length"]
    assert last["usage"] == {
        "prompt_tokens": prompt_tokens,
        "completion_tokens": tokens,
        "total_tokens": prompt_tokens + tokens,
    }
    assert done == b"[DONE]"


BREAKS = {
    "close": dies_after(4),
    "several tokens an event": dies_after(6, each=3),
    "half a line": dies_after(4, last=b'data: {"choices": [{"delta": {"content": " lost'),
    "early end": lambda call: (Teller(call).tell(4), call.end()),
    "error event": dies_after(4, last=DEAD),
    "abort": dies_after(4, last=event({"choices": [{"finish_reason": "abort"}]}) + DONE),
    "silence": lambda call: Teller(call).tell(4),
}


@pytest.mark.parametrize("route", [CHAT, COMPLETIONS])
@pytest.mark.parametrize("name", BREAKS)
async def test_the_client_sees_one_whole_stream(rig, name, route):
    timeouts = {"silence_s": 0.3} if name == "silence" else {}
    calls, gateway = await fleet(rig, BREAKS[name], timeouts=timeouts)
    body = chat() if route == CHAT else {"prompt": "Hello there"}
    check_whole(await gateway.post(body | USAGE | {"max_tokens": 10}, route), 10)
    assert calls[0].headers["host"] != calls[1].headers["host"]
    assert await gateway.outcomes(1) == ["completed"]
    record = gateway.records[0]
    assert (record.attempts, record.prompt_tokens, record.output_tokens) == (2, 2, 10)
    assert await gateway.metric("stream_resumes_total") == 1


async def test_the_rest_is_a_new_job_with_a_longer_prompt_and_smaller_limits(rig):
    calls, gateway = await fleet(rig, dies_after(4), lambda call: None)
    gateway.post(chat(max_completion_tokens=10, min_tokens=6, seed=7, **USAGE))
    await until(lambda: len(calls) == 2)
    assert calls[1].json == calls[0].json | {
        "messages": [*chat()["messages"], {"role": "assistant", "content": story(0, 4)}],
        "continue_final_message": True,
        "add_generation_prompt": False,
        "max_completion_tokens": 6,
        "min_tokens": 2,
    }
    (job,) = (job for each in gateway.service.fleet.engines.values() for job in each.state.jobs)
    assert (job.prompt_tokens, job.max_output) == (6, 6)


async def test_an_engines_default_limit_does_not_start_again(rig):
    _, gateway = await fleet(rig, dies_after(4))
    check_whole(await gateway.post({"prompt": "Hello there", **USAGE}, COMPLETIONS), 16)


async def test_a_message_that_the_client_began_is_added_to(rig):
    calls, gateway = await fleet(rig, dies_after(4))
    body = chat(continue_final_message=True, max_tokens=10, **USAGE)
    body["messages"].append({"role": "assistant", "content": "Once"})
    check_whole(await gateway.post(body), 10, prompt_tokens=3)
    assert calls[1].json["messages"][1:] == [{"role": "assistant", "content": "Once" + story(0, 4)}]


async def test_a_long_stream_survives_two_breaks_but_not_three(rig):
    _, gateway = await fleet(rig, *[dies_after(900)] * 2, finishes, *[dies_after(1)] * 3)
    check_whole(await gateway.post(chat(max_tokens=2000, **USAGE)), 2000)
    assert (await gateway.post(chat(max_tokens=10, **USAGE))).code == "stream_broken"


@pytest.mark.parametrize("finished", [False, True])
async def test_an_answer_that_lacks_only_its_ending_needs_no_engine(rig, finished):
    def script(call):
        teller = Teller(call).tell(5)
        if finished:
            teller.say("", "length")
        call.transport.close()

    calls, gateway = await fleet(rig, script)
    check_whole(await gateway.post(chat(max_tokens=9 if finished else 5, **USAGE)), 5)
    assert (len(calls), await gateway.outcomes(1)) == (1, ["completed"])


async def test_an_engines_running_count_is_believed(rig):
    def script(call):
        Teller(call).say(story(0, 1), usage={"prompt_tokens": 2, "completion_tokens": 3})
        call.end()

    calls, gateway = await fleet(rig, script)
    await gateway.post(chat(max_tokens=10, **USAGE))
    assert calls[1].json["max_tokens"] == 7


async def test_an_unbroken_stream_is_unchanged_whatever_its_words(rig):
    calls, gateway = await fleet(rig, lambda call: ((t := Teller(call)).say("error"), t.finish()))
    assert (await gateway.post(chat(**USAGE))).body == calls[0].sent


@pytest.mark.parametrize(
    ("fields", "kind", "last"),
    [
        ({"tools": [{"type": "function"}]}, "vllm", None),
        ({"response_format": {"type": "json_object"}}, "vllm", None),
        ({"guided_regex": "a+"}, "vllm", None),
        ({"structured_outputs": {"choice": ["a"]}}, "vllm", None),
        ({"n": 2}, "vllm", None),
        ({"echo": True}, "vllm", None),
        ({"include_reasoning": False}, "vllm", None),
        ({"messages": [{"role": "assistant", "content": "So"}]}, "vllm", None),
        ({}, "vllm", {"reasoning": "Hm"}),
        ({}, "vllm", {"tool_calls": [{"index": 0}]}),
        ({}, "llamacpp", None),
        ({}, "generic", None),
    ],
)
async def test_what_cannot_go_on_safely_ends_in_the_usual_error(rig, fields, kind, last):
    last = event({"choices": [{"delta": last}]}) if last else b""
    calls, gateway = await fleet(rig, dies_after(4, last=last), kind=kind)
    assert (await gateway.post(chat(**USAGE) | fields)).code == "stream_broken"
    assert (len(calls), await gateway.outcomes(1)) == (1, ["stream_broken"])


async def test_in_a_mixed_fleet_only_an_engine_that_can_continue_is_asked(rig):
    first, unable = await rig.engine(), await rig.engine(finishes, kind="generic")
    gateway = await rig.gateway([first, unable], resume_streams=True, kv_budget=10_000)
    first.script = lambda call: (dies_after(4)(call), setattr(first, "script", finishes))
    check_whole(await gateway.post(chat(max_tokens=10, **USAGE)), 10)
    assert not unable.calls


async def test_if_the_next_engine_refuses_the_client_gets_the_first_error(rig):
    calls, gateway = await fleet(rig, dies_after(4, last=DEAD), lambda call: call.reply(400, b""))
    assert (await gateway.post(chat(**USAGE))).body == calls[0].sent
    assert await gateway.outcomes(1) == ["engine_error"]


@pytest.mark.parametrize(("prompt_bytes", "tokens"), [(9000, 4), (1, 2000)])
async def test_a_stream_over_its_memory_is_not_kept(rig, monkeypatch, prompt_bytes, tokens):
    monkeypatch.setattr(memory, "_ONE_STREAM_BYTES", 72 << 10)
    _, gateway = await fleet(rig, dies_after(tokens))
    free_bytes = gateway.service.resume_memory.free_bytes
    answer = await gateway.post(chat("x" * prompt_bytes, max_tokens=3000, **USAGE))
    assert (answer.code, answer.body.count("é".encode())) == ("stream_broken", tokens)
    await gateway.settled()
    assert gateway.service.resume_memory.free_bytes == free_bytes


async def test_streams_share_a_bounded_memory(rig):
    _, gateway = await fleet(rig, lambda call: Teller(call).tell(1), dies_after(4))
    gateway.service.resume_memory.free_bytes = 100 << 10
    async with await gateway.open(chat(**USAGE)):
        assert (await gateway.post(chat(**USAGE))).code == "stream_broken"


async def test_a_client_may_leave_while_its_stream_moves(rig):
    calls, gateway = await fleet(rig, dies_after(4), lambda call: None)
    response = await gateway.open(chat(**USAGE))
    await until(lambda: len(calls) == 2)
    response.close()
    assert await gateway.outcomes(1) == ["cancelled"]
    await until(lambda: calls[1].hung_up)


async def test_killing_one_of_two_engines_under_load_loses_no_answer(rig):
    def begins(call):
        Teller(call).tell(1 + len(doomed.calls) % 19)

    def all_have_begun():
        return all(job.progress.tokens for job in state.jobs)

    doomed, other = await rig.engine(begins, kv_tokens=410), await rig.engine(kv_tokens=410)
    gateway = await rig.gateway([doomed, other], resume_streams=True)
    bodies = [chat(f"{n} a", max_tokens=20, ignore_eos=True, **USAGE) for n in range(100)]
    answers = list(map(gateway.post, bodies))
    state = gateway.view_of(doomed).state
    await until(lambda: gateway.waiting and len(state.jobs) > 9 and all_have_begun())
    begun = len(state.jobs)
    doomed.kill()
    other.release(finishes)
    for answer in await asyncio.gather(*answers):
        check_whole(answer, 20)
    assert await gateway.metric("stream_resumes_total") == begun


def writes(*pieces, dies=False):
    def script(call):
        teller = Teller(call)
        for piece in pieces:
            teller.say(piece)
        if dies:
            call.transport.close()
        else:
            teller.say("", "stop")
            call.write(DONE)
            call.end()

    return script


def text_of(answer):
    events = (json.loads(e[6:]) for e in answer.body.splitlines() if e.startswith(b"data: {"))
    return "".join(e["choices"][0]["delta"].get("content", "") for e in events if "choices" in e)


BEGUN = ("Once upon", " a time there", " was:", "\n\n")


@pytest.mark.parametrize(
    ("rest", "added"),
    [
        (("\n", "\nA king."), "A king."),
        (("\n\n\n", "A king."), "\nA king."),
        ((" a king.",), None),  # It goes on from the colon.
        ((), None),  # The message was closed.
        (("\n\nOnce", " upon a time there was"), None),  # It begins again.
        (("\n\nOnce", " more."), "Once more."),
    ],
)
async def test_a_trimmed_message_is_joined_to_the_white_space_or_not_at_all(rig, rest, added):
    calls, gateway = await fleet(rig, writes(*BEGUN, dies=True), writes(*rest), kind="tgi")
    answer = await gateway.post(chat(stream=True))
    assert calls[1].json["messages"][-1]["content"].endswith("was:")
    assert text_of(answer) == "".join(BEGUN) + (added or "")
    assert await gateway.outcomes(1) == ["completed" if added else "stream_broken"]
    assert added or answer.code == "stream_broken"


@pytest.mark.parametrize(
    ("end", "honours_flag", "resumed"), [("$", True, True), ("$", False, False), ("", False, True)]
)
async def test_a_template_that_closes_the_message_is_found_by_its_tokens(
    rig, end, honours_flag, resumed
):
    def tokenize(call):
        body = call.json
        text = "".join(each["content"] for each in body.get("messages", ())) or body["prompt"]
        text += "" if honours_flag and body.get("continue_final_message") else end
        return 200, {"count": len(text), "tokens": [*map(ord, text)]}

    scripts = [writes(*BEGUN, dies=True), writes("A king.")]
    engines = [await rig.engine(lambda call: scripts.pop(0)(call)) for _ in range(2)]
    for engine in engines:
        engine.pages["/tokenize"] = tokenize
    gateway = await rig.gateway(engines, resume_streams=True)
    answer = await gateway.post(chat(stream=True))
    assert text_of(answer) == "".join(BEGUN) + "A king." * resumed
    assert await gateway.outcomes(1) == ["completed" if resumed else "stream_broken"]
