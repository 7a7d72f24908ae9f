"""A real gateway in the test's own process, and a client for it."""

import asyncio
import json
from contextlib import asynccontextmanager
from io import BytesIO
from typing import Any, NamedTuple

import aiohttp
from prometheus_client.parser import text_string_to_metric_families

from gateway.batches.api import batch_api
from gateway.config.resolve import resolve
from gateway.config.settings import Settings
from gateway.server.listener import listening
from gateway.server.service import Service
from tests.support.engine import MODEL, MockEngine
from tests.support.waiting import PATIENCE_S, until

CHAT = "/v1/chat/completions"
COMPLETIONS = "/v1/completions"
_TIMEOUTS = {"probe_interval_s": 0.05}


def chat(text="Hello there", **fields):
    return {"model": MODEL, "messages": [{"role": "user", "content": text}], **fields}


def sized(prompt_tokens, output_tokens=10, tag="a", **fields):
    """A chat whose size the gateway knows exactly. Those with one `tag` share a prefix."""
    text = " ".join([str(tag)] * prompt_tokens)
    return chat(text, max_tokens=output_tokens, ignore_eos=True, **fields)


def config(backends, environ=None, **settings):
    """A backend is a mock engine, a URL, or the keys of a backend."""
    listed = backends if isinstance(backends, list) else [backends]
    listed = [each.url if isinstance(each, MockEngine) else each for each in listed]
    settings["timeouts"] = _TIMEOUTS | settings.get("timeouts", {})
    return resolve(Settings(backends=listed, **{"port": 0, **settings}), environ or {})


class Answer(NamedTuple):
    status: int
    headers: Any
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def code(self):
        """Of the gateway's own error, as the body or as a stream's last event."""
        return json.loads(self.body.rpartition(b"data: ")[2])["error"]["code"]


class Client:
    def __init__(self, url):
        self.url = url
        self._tasks = set()
        self.session = aiohttp.ClientSession(
            url,
            connector=aiohttp.TCPConnector(limit=0),
            auto_decompress=False,
            timeout=aiohttp.ClientTimeout(total=2 * PATIENCE_S),
        )

    async def open(self, body=None, path=CHAT, headers=None, method="POST"):
        """The response once its headers have come. Closing it hangs up."""
        data = body if isinstance(body, bytes | None) else json.dumps(body).encode()
        headers = {"content-type": "application/json", **(headers or {})}
        payload = BytesIO(data) if data and len(data) > 1 << 20 else data  # As aiohttp asks.
        return await self.session.request(method, path, data=payload, headers=headers)

    def post(self, body, path=CHAT, headers=None, method="POST"):
        """Starts at once. Await the task for an `Answer`, or cancel it to hang up."""

        async def send():
            async with await self.open(body, path, headers, method) as response:
                return Answer(response.status, response.headers, await response.read())

        self._tasks.add(task := asyncio.create_task(send()))
        task.add_done_callback(self._tasks.discard)
        return task

    def get(self, path, headers=None):
        return self.post(None, path, headers, "GET")

    async def metric(self, name, **labels):
        """The sum over the series that have these labels."""
        families = text_string_to_metric_families((await self.get("/metrics")).body.decode())
        return sum(
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == f"sortedf_{name}" and labels.items() <= sample.labels.items()
        )

    async def close(self):
        for task in self._tasks:
            task.cancel()
        await self.session.close()


class Gateway(Client):
    def __init__(self, service, port):
        super().__init__(f"http://127.0.0.1:{port}")
        self.service, self.port = service, port
        self.records = []  # Of the requests that have ended, in that order.
        keep = service.record
        service.record = lambda record: (self.records.append(record), keep(record))

    @property
    def waiting(self):
        return self.service.dispatcher.scheduler.waiting

    @property
    def running(self):
        return sum(len(each.state.jobs) for each in self.service.fleet.engines.values())

    def view_of(self, mock):
        """The gateway's `Engine` for a mock."""
        return self.service.fleet.engines[mock.url]

    async def enqueue(self, body, path=CHAT, headers=None):
        """`post`, returning its task once the request is in the backlog."""
        before, task = self.waiting, self.post(body, path, headers)
        await until(lambda: self.waiting > before)
        return task

    async def outcomes(self, count):
        await until(lambda: len(self.records) >= count)
        return [record.outcome.value for record in self.records]

    async def settled(self):
        """Wait until nothing is in flight, and check that nothing is still counted."""
        service = self.service
        await until(lambda: not service.exchanges and not self.running)
        assert not self.waiting
        assert not service.queues
        for engine in service.fleet.engines.values():
            assert (engine.state.own_sequences, engine.passing_through) == (0, 0)
            assert abs(engine.state.kv.own_tokens) < 1e-3


@asynccontextmanager
async def running_gateway(backends, environ=None, resolver=None, **settings):
    """On a clean exit its client hangs up, and every engine and queue must then be empty."""
    service = Service(config(backends, environ, **settings), *filter(None, [resolver]))
    async with listening(service, batch_api(service)) as port:
        gateway = Gateway(service, port)
        try:
            yield gateway
        finally:
            await gateway.close()
        if not settings.get("batch_dir"):  # Its lines have no client to hang up.
            await gateway.settled()
        assert not service.crashed.done(), service.crashed.result()
    if settings.get("batch_dir"):
        await gateway.settled()
