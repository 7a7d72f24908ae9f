"""The clients, who know what each answer must be, and what they saw."""

import asyncio
import itertools
import random
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

import aiohttp
import orjson

from loadgen.engine.server import DEFAULT_MODEL

TENANTS = ("search", "support", "reports")  # Each is also its own key.
WHOLE, HUNG_UP, REFUSED = "whole", "hung up", "refused as bad"
LOST, WRONG = "lost", "wrong or doubled"
PATIENCE_S = 120
_ROUTE = "/v1/chat/completions"
_WORD = " word"  # Every token of the simulated engine.
_LINE_TOKENS = 40

Messages = list[dict[str, str]]


def _says(role: str, text: str) -> dict[str, str]:
    return {"role": role, "content": text}


def _question(least: int, most: int) -> dict[str, str]:
    words = (f"w{random.randrange(1000)}" for _ in range(random.randint(least, most)))
    return _says("user", " ".join(words))


def _body(messages: Messages, tokens: int, **more: object) -> dict[str, Any]:
    return {"model": DEFAULT_MODEL, "messages": messages, "max_tokens": tokens, **more}


def judge_stream(events: Sequence[bytes], tokens: int) -> str:
    """A stream must end in its marker after exactly the text, or in an error after a part of it."""
    chunks = [orjson.loads(each) for each in events if each != b"[DONE]"]
    choices = (each for chunk in chunks for each in chunk.get("choices", ()))
    text = "".join(each["delta"].get("content") or "" for each in choices)
    ids = {each["id"] for each in chunks if "id" in each}
    if not (_WORD * tokens).startswith(text) or len(ids) > 1 or b"[DONE]" in events[:-1]:
        return WRONG
    if chunks and "error" in chunks[-1]:
        return f"error {chunks[-1]['error']['code']}"
    return WHOLE if text == _WORD * tokens and events[-1] == b"[DONE]" else LOST


def judge_whole(answer: dict[str, Any], tokens: int) -> str:
    if "error" in answer:
        return f"error {answer['error']['code']}"
    return WHOLE if answer["choices"][0]["message"]["content"] == _WORD * tokens else WRONG


class Traffic:
    def __init__(self, http: aiohttp.ClientSession, urls: Sequence[str]) -> None:
        self.endings: dict[str, str] = {}  # By request id.
        self.line_endings = Counter[str]()
        self.chat_tokens, self.batch_tokens = Counter[int](), Counter[int]()  # By second.
        self.stopping = False
        self._http, self._urls = http, urls
        self._began_s, self._numbers = time.monotonic(), itertools.count()

    @property
    def second(self) -> int:
        return int(time.monotonic() - self._began_s)

    async def chat(self, tenant: str) -> None:
        """One user's sessions of up to three turns, each turn to any replica."""
        while not self.stopping:
            messages = [_question(100, 400)]
            for _ in range(random.randint(1, 3)):
                await asyncio.sleep(random.uniform(0, 1))
                if random.random() < 0.05:
                    await self.misbehave(tenant)
                tokens = random.randint(20, 100)
                await self._send(tenant, _body(messages, tokens, stream=random.random() < 0.8))
                messages += [_says("assistant", _WORD * tokens), _question(10, 60)]

    async def misbehave(self, tenant: str) -> None:
        good = _body([_question(100, 400)], 200, stream=random.random() < 0.5)
        if random.random() < 0.5:
            await self._send(tenant, good, hang_up_s=random.uniform(0.01, 1))
            return
        bad = (
            orjson.dumps(good)[:-1],
            orjson.dumps(good | {"model": "unknown"}),
            orjson.dumps(good | {"n": 0}),  # Only the engine refuses this.
            orjson.dumps(good | {"messages": [_says("user", _WORD * 20_000)]}),
        )
        await self._send(tenant, random.choice(bad))

    async def _send(
        self, tenant: str, body: dict[str, Any] | bytes, hang_up_s: float | None = None
    ) -> None:
        name = f"request-{next(self._numbers)}"
        headers = {"x-api-key": tenant, "x-request-id": name, "content-type": "application/json"}
        content = body if isinstance(body, bytes) else orjson.dumps(body)
        url = random.choice(self._urls) + _ROUTE
        try:
            async with (
                asyncio.timeout(hang_up_s or PATIENCE_S),
                self._http.post(url, data=content, headers=headers) as response,
            ):
                if isinstance(body, bytes):
                    await response.read()
                    ending = (
                        REFUSED if response.status in (400, 404) else f"error {response.status}"
                    )
                else:
                    ending = await self._read(response, body["max_tokens"])
        except TimeoutError:
            ending = HUNG_UP if hang_up_s else LOST
        except aiohttp.ClientError:
            ending = LOST
        self.endings[name] = ending

    async def _read(self, response: aiohttp.ClientResponse, tokens: int) -> str:
        if response.content_type == "text/event-stream":
            events = []
            async for line in response.content:
                if line.startswith(b"data: "):
                    events.append(line[6:].strip())
                    self.chat_tokens[self.second] += line.count(_WORD.encode())
            return judge_stream(events, tokens)
        ending = judge_whole(await response.json(), tokens)
        self.chat_tokens[self.second] += tokens * (ending == WHOLE)
        return ending

    async def batches(self, tenant: str) -> None:
        """One batch after another, on the first replica."""
        while not self.stopping:
            size = random.randint(100, 300)  # Equal ones would end together, and leave a gap.
            names = [f"line-{next(self._numbers)}" for _ in range(size)]
            batch = await self._run_batch(tenant, names)
            answers = []
            for file in filter(None, map(batch.get, ("output_file_id", "error_file_id"))):
                content = await self._call(tenant, "GET", f"files/{file}/content")
                answers += map(orjson.loads, content.splitlines())
            copies = Counter(each["custom_id"] for each in answers)
            self.line_endings[LOST] += len(set(names) - set(copies))
            for each in answers:
                once = copies[each["custom_id"]] == 1 and each["custom_id"] in names
                answer = each["response"]["body"] if each["response"] else each
                self.line_endings[judge_whole(answer, _LINE_TOKENS) if once else WRONG] += 1

    async def _run_batch(self, tenant: str, names: Sequence[str]) -> dict[str, Any]:
        bodies = {name: _body([_question(100, 200)], _LINE_TOKENS) for name in names}
        lines = (
            orjson.dumps({"custom_id": name, "method": "POST", "url": _ROUTE, "body": body})
            for name, body in bodies.items()
        )
        form = aiohttp.FormData({"purpose": "batch"})
        form.add_field("file", b"\n".join(lines), filename="lines.jsonl")
        file = orjson.loads(await self._call(tenant, "POST", "files", data=form))
        order = {"input_file_id": file["id"], "endpoint": _ROUTE, "completion_window": "24h"}
        batch = orjson.loads(await self._call(tenant, "POST", "batches", json=order))
        done, patience_s = 0, PATIENCE_S
        while batch["status"] in ("validating", "in_progress", "finalizing") and patience_s:
            await asyncio.sleep(1)
            patience_s -= self.stopping  # Until then, chats may rightly keep it waiting.
            batch = orjson.loads(await self._call(tenant, "GET", f"batches/{batch['id']}"))
            before, done = done, batch["request_counts"]["completed"]
            self.batch_tokens[self.second] += (done - before) * _LINE_TOKENS
        return batch

    async def _call(self, tenant: str, method: str, path: str, **content: Any) -> bytes:
        url, headers = f"{self._urls[0]}/v1/{path}", {"x-api-key": tenant}
        async with self._http.request(method, url, headers=headers, **content) as response:
            response.raise_for_status()
            return await response.read()
