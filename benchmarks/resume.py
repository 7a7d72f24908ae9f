"""How often a resumed answer at temperature 0 equals an unbroken one, on a real engine.

Two proxies make one engine look like two, and cut each stream once, at a random event.
"""

import argparse
import asyncio
import json
import random
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from itertools import product
from typing import Any, NamedTuple

import aiohttp
import uvloop
from aiohttp import web

from benchmarks.common import print_table
from gateway.dialects.chat import CHAT
from gateway.dialects.completions import COMPLETIONS
from loadgen import processes

_TASKS = ("Tell a story about", "Explain the history of", "Write a letter about", "Describe")
_TOPICS = ("a lighthouse", "chess", "the moon", "coffee", "a railway", "bees", "winter", "Rome")
_PROMPTS = [f"{task} {topic}." for topic, task in product(_TOPICS, _TASKS)]
_TOKENS = 32
_COLUMNS = ("Broken", "Completed", "Same usage", "Same text", "Same text, unbroken twice")


class Answer(NamedTuple):
    text: str
    usage: tuple[int, int] | None
    whole: bool  # One id, and a proper end.


@asynccontextmanager
async def breaking_proxies(
    session: aiohttp.ClientSession, engine: str, cuts: dict[str, int]
) -> AsyncIterator[list[str]]:
    """`cuts` gives, by request id, the events after which to hang up. A cut removes its entry."""

    async def relay(request: web.BaseRequest) -> web.StreamResponse:
        name, events = request.headers.get("x-request-id", ""), 0
        body, headers = await request.read(), {"content-type": request.content_type}
        url = engine + request.path_qs
        async with session.request(request.method, url, data=body, headers=headers) as answer:
            headers = {"content-type": answer.content_type}
            if answer.content_type != "text/event-stream":
                return web.Response(status=answer.status, headers=headers, body=await answer.read())
            response = web.StreamResponse(headers=headers)
            await response.prepare(request)
            async for line in answer.content:
                await response.write(line)
                events += not line.strip()
                if events == cuts.get(name) and request.transport:
                    del cuts[name]
                    request.transport.close()
                    break
        return response

    runner = web.ServerRunner(web.Server(relay, access_log=None))
    await runner.setup()
    try:
        for _ in range(2):
            await web.TCPSite(runner, "127.0.0.1", 0).start()
        yield [f"http://{host}:{port}" for host, port in runner.addresses]
    finally:
        await runner.cleanup()


async def ask(session: aiohttp.ClientSession, url: str, prompt: str, name: str) -> Answer:
    chat = {"messages": [{"role": "user", "content": prompt}]}
    body: dict[str, Any] = chat if url.endswith(CHAT) else {"prompt": prompt}
    body |= {"temperature": 0, "max_tokens": _TOKENS, "min_tokens": _TOKENS}
    body |= {"stream": True, "stream_options": {"include_usage": True}}
    async with session.post(url, json=body, headers={"x-request-id": name}) as response:
        response.raise_for_status()
        events = [line[5:].strip() async for line in response.content if line.startswith(b"data:")]
    chunks = [json.loads(each) for each in events if each != b"[DONE]"]
    choices = [choice for each in chunks for choice in each.get("choices", ())]
    usage = chunks[-1].get("usage")
    return Answer(
        "".join(each.get("text") or each.get("delta", {}).get("content") or "" for each in choices),
        usage and (usage["prompt_tokens"], usage["completion_tokens"]),
        events[-1] == b"[DONE]" and len({each.get("id") for each in chunks}) == 1,
    )


async def compare(session: aiohttp.ClientSession, url: str, cuts: dict[str, int]) -> list[int]:
    """One request at a time, as the batch changes an engine's arithmetic."""
    rng, counts = random.Random(0), Counter[str]()
    for prompt in _PROMPTS:
        unbroken, again = [await ask(session, url, prompt, "unbroken") for _ in range(2)]
        cuts["broken"] = rng.randint(2, _TOKENS - 4)
        resumed = await ask(session, url, prompt, "broken")
        facts = (
            not cuts,
            resumed.whole,
            resumed.usage == unbroken.usage,
            resumed.text == unbroken.text,
            again.text == unbroken.text,
        )
        counts.update(name for name, holds in zip(_COLUMNS, facts, strict=True) if holds)
    return [counts[name] for name in _COLUMNS]


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--url", required=True, help="an otherwise idle engine")
    engine, cuts = parser.parse_args().url.rstrip("/"), dict[str, int]()
    async with aiohttp.ClientSession() as session, breaking_proxies(session, engine, cuts) as urls:
        starting = processes.gateway(urls, "--resume-streams")
        gateway = await asyncio.to_thread(starting.__enter__)  # This loop must answer its probes.
        try:
            rows = [
                (route, *await compare(session, gateway.url + route, cuts))
                for route in (COMPLETIONS, CHAT)
            ]
        finally:
            await asyncio.to_thread(starting.__exit__, None, None, None)
    print_table(f"Of {len(_PROMPTS)} answers of {_TOKENS} tokens", ("Route", *_COLUMNS), rows)


if __name__ == "__main__":
    uvloop.run(main())
