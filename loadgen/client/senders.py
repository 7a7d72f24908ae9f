"""Two ways to send a request. Neither retries, and neither limits its connections."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

import aiohttp
import orjson

from loadgen.client.options import LoadOptions
from loadgen.client.reply import Failure, Reply, error_message

Send = Callable[[str, dict[str, Any], dict[str, str], Reply], Awaitable[None]]

_KEEP_ALIVE_S = 2.0  # Engines close idle connections after 5 s; reusing one then fails a request.
_MAX_EVENT_BYTES = 64 << 20
_MAX_ERROR_BYTES = 1 << 16


def open_session(options: LoadOptions) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=_KEEP_ALIVE_S),
        timeout=aiohttp.ClientTimeout(),
        headers=options.headers,
        cookie_jar=aiohttp.DummyCookieJar(),
    )


@asynccontextmanager
async def aiohttp_sender(urls: Sequence[str], options: LoadOptions) -> AsyncIterator[Send]:
    async def send(url: str, body: dict[str, Any], headers: dict[str, str], reply: Reply) -> None:
        payload = aiohttp.BytesPayload(orjson.dumps(body), content_type="application/json")
        try:
            async with session.post(
                url + options.path, data=payload, headers=headers, allow_redirects=False
            ) as response:
                reply.on_headers(response.headers)
                if response.status != 200:
                    raise Failure(f"HTTP {response.status}", await _refusal(response))
                if reply.streamed:
                    await _read_events(response, reply)
                else:
                    reply.on_event(orjson.loads(await response.read()))
        except orjson.JSONDecodeError:
            raise Failure("malformed answer") from None
        except (aiohttp.ClientError, OSError) as error:
            raise Failure("connection error", error) from None

    async with open_session(options) as session:
        yield send


async def _read_events(response: aiohttp.ClientResponse, reply: Reply) -> None:
    unfinished = b""
    async for piece in response.content.iter_any():
        *lines, unfinished = (unfinished + piece).split(b"\n")
        if len(unfinished) > _MAX_EVENT_BYTES:
            raise Failure("malformed answer", "an event is too long")
        for line in lines:
            if line.startswith(b"data:") and (data := line[5:].strip()) not in (b"[DONE]", b""):
                reply.on_event(orjson.loads(data))


async def _refusal(response: aiohttp.ClientResponse) -> str:
    content = await response.content.read(_MAX_ERROR_BYTES)
    with suppress(orjson.JSONDecodeError):
        return error_message(orjson.loads(content))
    return content.decode(errors="replace")


@asynccontextmanager
async def openai_sender(urls: Sequence[str], options: LoadOptions) -> AsyncIterator[Send]:
    import openai  # Slow to import, and seldom wanted.

    async def send(url: str, body: dict[str, Any], headers: dict[str, str], reply: Reply) -> None:
        known = {key: body.pop(key) for key in ("model", "messages", "prompt") if key in body}
        try:
            raw = await creators[url](
                **known, stream=reply.streamed, extra_body=body, extra_headers=headers
            )
            reply.on_headers(raw.headers)
            if not reply.streamed:
                reply.on_event(raw.parse().to_dict(warnings=False))
                return
            async with raw.parse() as stream:
                async for chunk in stream:
                    reply.on_event(chunk.to_dict(warnings=False))
        except Failure:
            raise
        except openai.APIStatusError as error:
            reply.on_headers(error.response.headers)
            raise Failure(f"HTTP {error.status_code}", error_message(error.body)) from None
        except openai.APIConnectionError as error:
            raise Failure("connection error", error.__cause__) from None
        except openai.APIError as error:
            raise Failure("error event", error.message) from None
        except (AttributeError, ValueError):
            raise Failure("malformed answer") from None
        except Exception as error:  # Once a stream has begun, its transport's errors come as is.
            raise Failure("connection error", error) from None

    limits = type(openai.DEFAULT_CONNECTION_LIMITS)(
        max_connections=None, keepalive_expiry=_KEEP_ALIVE_S
    )
    async with openai.DefaultAsyncHttpxClient(
        limits=limits, trust_env=False, follow_redirects=False
    ) as http:
        creators: dict[str, Any] = {}
        for url in urls:
            client = openai.AsyncOpenAI(
                base_url=f"{url}/v1",
                api_key=options.api_key or "none",
                max_retries=0,
                timeout=None,
                http_client=http,
            )
            route = client.chat.completions if options.api == "chat" else client.completions
            creators[url] = route.with_raw_response.create
        yield send
