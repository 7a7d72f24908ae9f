"""For a conftest.py to import."""

import asyncio
import json
import logging
from contextlib import AsyncExitStack

import pytest
import uvloop

from tests.support.engine import MockEngine
from tests.support.gateway import CHAT, running_gateway

__all__ = ["pytest_asyncio_loop_factories", "rig"]


def pytest_asyncio_loop_factories(config, item):
    return {"uvloop": uvloop.new_event_loop}


class Rig(AsyncExitStack):
    """Starts mock engines and gateways, and ends them in reverse order."""

    async def engine(self, script=None, *, up=True, **options):
        engine = MockEngine(script, **options)
        self.callback(engine.close)
        if up:
            await engine.start()
        return engine

    async def gateway(self, backends, **settings):
        return await self.enter_async_context(running_gateway(backends, **settings))

    async def pair(self, script=None, *, kv_tokens=10_000, kind="vllm", **settings):
        """One engine, and a gateway in front of it."""
        engine = await self.engine(script, kv_tokens=kv_tokens, kind=kind)
        return engine, await self.gateway(engine, **settings)

    async def raw(self, gateway, body, version="1.1", **headers):
        """POST a chat on a bare socket, which reads only when asked. Return both of its ends."""
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        headers = {"host": "gateway", "content_length": len(body), **headers}
        lines = [f"{name.replace('_', '-')}: {value}" for name, value in headers.items()]
        reader, writer = await asyncio.open_connection("127.0.0.1", gateway.port)
        self.callback(lambda: writer.transport.abort())  # A collected writer would hang up.
        writer.write("\r\n".join([f"POST {CHAT} HTTP/{version}", *lines, "\r\n"]).encode() + body)
        return reader, writer


@pytest.fixture
async def rig(caplog):
    """Fails the test if anything logs an error. One that expects it calls `caplog.clear()`."""
    async with Rig() as started:
        yield started
    records = [*caplog.get_records("call"), *caplog.records]
    errors = [each for each in records if each.levelno >= logging.ERROR or each.exc_info]
    assert not errors, logging.Formatter().format(errors[0])
