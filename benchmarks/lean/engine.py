"""`python -m benchmarks.lean.engine PORT KV_TOKENS [FAULT_SHARE]`: looks like vLLM, does no work.

Every stream gets one event each 15 ms. Unstreamed answers come at once. Under /engine0, /engine1
and so on it stands for a whole fleet.
"""

import asyncio
import json
import random
import re
import sys

import httptools
import uvloop

_STEP_S = 0.015
_MAX_TOKENS = re.compile(rb'"max_tokens": ?(\d+)')
_STREAMED = re.compile(rb'"stream": ?true')
_FLEET_PREFIX = re.compile(rb"^/engine\d+")
_COMMON = {"id": "chatcmpl-0123456789abcdef", "created": 1, "model": "lean"}
_STREAM_HEAD = (
    b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n"
)


def _chunk(data: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(data), data)


def _event(reason: str | None) -> bytes:
    choice = {"index": 0, "delta": {"content": " word"}, "logprobs": None, "finish_reason": reason}
    document = _COMMON | {"object": "chat.completion.chunk", "choices": [choice]}
    return _chunk(b"data: %b\n\n" % json.dumps(document).encode())


def _reply(body: bytes, status: int = 200) -> bytes:
    head = b"HTTP/1.1 %d OK\r\ncontent-type: application/json\r\ncontent-length: %d\r\n\r\n"
    return head % (status, len(body)) + body


_TOKEN, _LAST = _event(None), _event("length") + _chunk(b"data: [DONE]\n\n") + _chunk(b"")
_CHOICE = {"index": 0, "message": {"role": "assistant", "content": " a"}, "finish_reason": "length"}
_USAGE = {"prompt_tokens": 200, "completion_tokens": 1, "total_tokens": 201}
_WHOLE = _reply(json.dumps(_COMMON | {"choices": [_CHOICE], "usage": _USAGE}).encode())


class Connection(asyncio.Protocol):
    def __init__(self, pages: dict[bytes, bytes], streams: dict, fault_share: float) -> None:
        self.pages, self.streams, self.fault_share = pages, streams, fault_share
        self.parser = httptools.HttpRequestParser(self)

    def connection_made(self, transport) -> None:
        self.transport = transport

    def data_received(self, data: bytes) -> None:
        self.parser.feed_data(data)

    def connection_lost(self, exc) -> None:
        self.streams.pop(self.transport, None)

    def on_url(self, url: bytes) -> None:
        self.url, self.start, self.size = _FLEET_PREFIX.sub(b"", url), b"", 0

    def on_body(self, data: bytes) -> None:
        self.start, self.size = self.start or data[:4096], self.size + len(data)

    def on_message_complete(self) -> None:
        write, limit = self.transport.write, _MAX_TOKENS.search(self.start)
        if self.url == b"/tokenize":
            count = self.size // 5
            write(_reply(b'{"count":%d,"tokens":[%b1]}' % (count, b"12345," * (count - 1))))
        elif not self.size:
            write(self.pages.get(self.url) or _reply(b"{}", 404))
        elif random.random() < self.fault_share:
            self._misbehave()
        elif not limit or not _STREAMED.search(self.start):
            write(_WHOLE)
        elif (tokens := int(limit[1])) == 1:
            write(_STREAM_HEAD + _LAST)
        else:
            write(_STREAM_HEAD + _TOKEN)
            self.streams[self.transport] = tokens - 1

    def _misbehave(self) -> None:
        cut_short = (
            b"",
            _STREAM_HEAD,
            _STREAM_HEAD + _TOKEN + _TOKEN[:30],
            _WHOLE[:-9],
            b"junk\r\n",
        )
        refusals = (_reply(b"{}", 400), _reply(b"{}", 500))
        self.transport.write(random.choice(cut_short + refusals))
        self.transport.close()


async def serve(port: int, kv_tokens: int, fault_share: float) -> None:
    info = f'block_size="16",enable_prefix_caching="True",num_gpu_blocks="{kv_tokens // 16 + 1}"'
    pages = {
        b"/health": _reply(b""),
        b"/v1/models": _reply(b'{"data":[{"id":"lean","owned_by":"vllm"}]}'),
        b"/metrics": _reply(f"vllm:cache_config_info{{{info}}} 1\n".encode()),
    }
    loop, streams = asyncio.get_running_loop(), {}
    await loop.create_server(
        lambda: Connection(pages, streams, fault_share), "127.0.0.1", port, backlog=4096
    )
    while True:
        await asyncio.sleep(_STEP_S - loop.time() % _STEP_S or _STEP_S)
        for transport, left in list(streams.items()):
            streams[transport] -= 1
            if left == 1:
                del streams[transport]
            if not transport.is_closing():
                transport.write(_LAST if left == 1 else _TOKEN)
        await asyncio.sleep(_STEP_S / 3)  # A timer that fired early must not fire twice.


if __name__ == "__main__":
    random.seed(0)
    uvloop.run(serve(int(sys.argv[1]), int(sys.argv[2]), float((*sys.argv, 0)[3])))
