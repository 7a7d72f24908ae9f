"""A user of the Batch API, with the unmodified `openai` client."""

import asyncio
import json

from openai import AsyncOpenAI

from tests.support.gateway import CHAT, chat
from tests.support.waiting import PATIENCE_S

ENDED = ("completed", "failed", "expired", "cancelled")


def line(custom_id, body=None, url=CHAT, **fields):
    body = chat(f"Question {custom_id}") if body is None else body
    request = {"custom_id": str(custom_id), "method": "POST", "url": url, "body": body} | fields
    return json.dumps(request).encode() + b"\n"


def lines(count, tag=""):
    return b"".join(line(f"{tag}{number}") for number in range(count))


def ids(count):
    return sorted(map(str, range(count)))


def asked(call):
    """The `custom_id` of a line that `line` made."""
    return call.json["messages"][-1]["content"].split()[-1]


class User(AsyncOpenAI):
    def __init__(self, gateway, key="none", tenant=None):
        headers = {"x-sortedf-tenant": tenant} if tenant else None
        url = f"{gateway.url}/v1"
        super().__init__(base_url=url, api_key=key, max_retries=0, default_headers=headers)

    async def upload(self, content, name="in.jsonl", **options):
        return await self.files.create(file=(name, content), purpose="batch", **options)

    async def submit(self, content, endpoint=CHAT, **options):
        file = await self.upload(content)
        return await self.batches.create(
            input_file_id=file.id, endpoint=endpoint, completion_window="24h", **options
        )

    async def poll(self, batch, condition=lambda batch: batch.status in ENDED):
        async with asyncio.timeout(PATIENCE_S):
            while not condition(batch := await self.batches.retrieve(batch.id)):
                await asyncio.sleep(0.01)
        return batch

    async def completed(self, batch, count):
        return await self.poll(batch, lambda batch: batch.request_counts.completed >= count)

    async def results(self, file_id):
        content = (await self.files.content(file_id)).content if file_id else b""
        return [json.loads(each) for each in content.splitlines()]

    async def answered(self, batch):
        """Wait for the end, and return the sorted ids of the output file."""
        batch = await self.poll(batch)
        return sorted(each["custom_id"] for each in await self.results(batch.output_file_id))
