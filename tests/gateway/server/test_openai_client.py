import asyncio

import openai
import pytest

from tests.support.dialects import WORD
from tests.support.engine import Call

pytestmark = pytest.mark.filterwarnings("ignore:deprecated")  # Its word on /v1/completions.

CHAT = {"model": "m", "messages": [{"role": "user", "content": "Hi"}]}
STREAMS = {
    "chat": lambda client: client.chat.completions.create(**CHAT, stream=True),
    "completions": lambda client: client.completions.create(model="m", prompt="Hi", stream=True),
    "responses": lambda client: client.responses.create(model="m", input="Hi", stream=True),
}


def options(gateway):
    return {"base_url": f"{gateway.url}/v1", "api_key": "any", "max_retries": 0}


async def test_the_async_client_works(rig):
    _, gateway = await rig.pair(Call.finish)
    async with openai.AsyncOpenAI(**options(gateway)) as client:
        assert (await client.chat.completions.create(**CHAT)).choices[0].message.content == WORD * 3
        assert (await client.responses.create(model="m", input="Hi")).output_text == WORD * 3
        chunks = [each async for each in await STREAMS["chat"](client)]
        assert "".join(each.choices[0].delta.content for each in chunks) == WORD * 3
        assert not any(each.usage for each in chunks)
        assert [each.id async for each in client.models.list()] == ["m"]
        with pytest.raises(openai.NotFoundError, match="does not exist"):
            await client.completions.create(model="other", prompt="Hi")


async def test_the_sync_client_works(rig):
    def use():
        with openai.OpenAI(**options(gateway)) as client:
            assert client.completions.create(model="m", prompt="Hi").choices[0].text == WORD * 3
            usage = {"include_usage": True}
            *_, last = client.chat.completions.create(**CHAT, stream=True, stream_options=usage)
            assert last.usage.completion_tokens == 3

    _, gateway = await rig.pair(Call.finish)
    await asyncio.to_thread(use)


@pytest.mark.parametrize("route", STREAMS)
async def test_both_clients_raise_on_a_broken_stream(rig, route):
    def use():
        with openai.OpenAI(**options(gateway)) as client:
            list(STREAMS[route](client))

    _, gateway = await rig.pair(lambda call: (call.tokens(3), call.end()))
    with pytest.raises(openai.APIError, match="ended before it was complete"):
        await asyncio.to_thread(use)
    async with openai.AsyncOpenAI(**options(gateway)) as client:
        with pytest.raises(openai.APIError, match="ended before it was complete"):
            _ = [each async for each in await STREAMS[route](client)]
