"""Sends prepared bodies, and notes when each piece of the answer came."""

import asyncio
import json
import random
import sys
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager
from pathlib import Path
from time import perf_counter

from gateway.backends.wire import Pool
from loadgen import processes

KEYS = ("a", "b", "c", "d")  # Every request has one, which only some gateways ask for.
_WORDS = "that with have this will your from they know want been good much some time very".split()  # noqa: SIM905


def lean_engine(kv_tokens: int, fault_share: float = 0) -> AbstractContextManager[processes.Server]:
    script = Path(__file__).with_name("engine.py")
    return processes.server([sys.executable, script, "{port}", kv_tokens, fault_share])


def body(max_tokens: int, stream: bool, content: object = None, prompt_tokens: int = 200) -> bytes:
    content = content or " ".join(random.choices(_WORDS, k=prompt_tokens))
    messages = [{"role": "user", "content": content}]
    fields = {"model": "lean", "max_tokens": max_tokens, "stream": stream, "messages": messages}
    return json.dumps(fields).encode()


class Answer:
    def __init__(self) -> None:
        self.sent_s = perf_counter()
        self.status = 0
        self.times_s: list[float] = []
        self.parts: list[bytes] = []
        self.ended = asyncio.get_running_loop().create_future()

    @property
    def whole(self) -> bool:
        return self.status == 200 and b'"length"' in b"".join(self.parts[-3:])

    def on_head(self, status: int, headers: object) -> None:
        self.status = status

    def on_data(self, data: bytes) -> None:
        self.times_s.append(perf_counter())
        self.parts.append(data)

    def on_end(self, error: str | None) -> None:
        if not self.ended.done():
            self.ended.set_result(error)


async def post(pool: Pool, content: bytes, hang_up_after_s: float | None = None) -> Answer:
    headers = [(b"content-type", b"application/json"), (b"x-api-key", random.choice(KEYS).encode())]
    head = pool.head("POST", "/v1/chat/completions", headers, len(content))
    connection, answer = await pool.connect(30), Answer()
    connection.send(head, content, answer)
    try:
        await asyncio.wait([answer.ended], timeout=hang_up_after_s)
    finally:
        connection.abort(answer)
    return answer


async def closed_loop(send: Callable[[int], Awaitable[None]], count: int, concurrency: int) -> None:
    numbers = iter(range(count))

    async def work() -> None:
        for number in numbers:
            await send(number)

    await asyncio.gather(*(work() for _ in range(concurrency)))
