"""The simulated engine's HTTP routes, which answer as vLLM's do."""

import asyncio
import math
import random
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import orjson
from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import generate_latest

from loadgen.engine.answer import Answer, Choice
from loadgen.engine.body import Body, Refusal
from loadgen.engine.metrics import EngineMetrics
from loadgen.engine.model import Sequence
from loadgen.engine.runner import Runner

DEFAULT_MODEL = "simulated"
_MAX_BODY_BYTES = 64 << 20
_MAX_CHOICES = 4096
_COMPLETION_DEFAULT_TOKENS = 16
_DRAWN_MEDIAN_TOKENS, _DRAWN_SIGMA = 100, 0.8


class EngineServer:
    def __init__(
        self,
        runner: Runner,
        model_name: str = DEFAULT_MODEL,
        context_tokens: int | None = None,
        seed: int = 0,
    ) -> None:
        self.runner = runner
        self.model_name = model_name
        self.context_tokens = context_tokens or runner.model.spec.longest_tokens
        self._random = random.Random(seed)
        self._collector = EngineMetrics(runner, model_name)

    @asynccontextmanager
    async def listen(self, host: str = "127.0.0.1", port: int = 0) -> AsyncIterator[str]:
        """Serve for the length of the block, and give the URL. Port 0 takes a free one."""
        app = web.Application(client_max_size=_MAX_BODY_BYTES, middlewares=[_errors_as_json])
        app.router.add_post("/v1/chat/completions", self._complete)
        app.router.add_post("/v1/completions", self._complete)
        app.router.add_post("/tokenize", self._tokenize)
        app.router.add_get("/v1/models", self._models)
        app.router.add_get("/health", self._health)
        app.router.add_get("/metrics", self._metrics)
        # Cancelling the handler is how a hang-up aborts a request that is not streamed.
        site = web.AppRunner(app, handler_cancellation=True, access_log=None, shutdown_timeout=0.05)
        await site.setup()
        stepping = asyncio.create_task(self.runner.run())
        try:
            await web.TCPSite(site, host, port, backlog=4096).start()
            yield f"http://{f'[{host}]' if ':' in host else host}:{site.addresses[0][1]}"
        finally:
            await site.cleanup()
            stepping.cancel()
            with suppress(asyncio.CancelledError):
                await stepping

    async def _complete(self, request: web.Request) -> web.StreamResponse:
        chat = request.path == "/v1/chat/completions"
        body = await self._read(request)
        prompts, copies = body.prompts(chat), body.n or 1
        if len(prompts) * copies > _MAX_CHOICES:
            raise Refusal(f"A request may ask for at most {_MAX_CHOICES} choices.", "prompt")
        block_tokens = self.runner.model.spec.block_tokens
        choices, sequences = [], []
        for prompt in prompts:
            keys = prompt.block_keys(block_tokens)
            for _ in range(copies):
                choice = self._choose(body, chat, len(prompt))
                choices.append(choice)
                sequences.append(Sequence(len(prompt), choice.output_tokens, keys, block_tokens))
        answer = Answer(chat, self.model_name, choices, sum(map(len, prompts)), body.stream_options)
        with self.runner.generate(sequences, streamed=bool(body.stream)) as generation:
            if not body.stream:
                while generation.unfinished:
                    await generation.progress.wait()
                    generation.progress.clear()
                whole = answer.whole(_cached_tokens(sequences, copies))
                return web.Response(body=whole, content_type="application/json")
            response = web.StreamResponse()
            response.content_type, response.charset = "text/event-stream", "utf-8"
            with suppress(ConnectionError):
                await response.prepare(request)
                while True:
                    await generation.progress.wait()
                    generation.progress.clear()
                    if not generation.unfinished:
                        break
                    await response.write(answer.events(generation.produced))
                closing = answer.closing(_cached_tokens(sequences, copies))
                await response.write_eof(answer.events(generation.produced) + closing)
            return response

    def _choose(self, body: Body, chat: bool, prompt_tokens: int) -> Choice:
        room = self.context_tokens - prompt_tokens
        if room < 1:
            raise Refusal(
                f"This model's maximum context length is {self.context_tokens} tokens. However, "
                f"your prompt contains {prompt_tokens} input tokens, which leaves no room for "
                "output. Please reduce the length of the input prompt.",
                "input_tokens",
            )
        limit, wanted = body.output_limit(chat), body.sim_output_tokens
        if wanted is None and limit is not None:
            return Choice(prompt_tokens, min(limit, room), "length")
        if wanted is None:
            drawn = self._random.lognormvariate(math.log(_DRAWN_MEDIAN_TOKENS), _DRAWN_SIGMA)
            wanted, limit = math.ceil(drawn), None if chat else _COMPLETION_DEFAULT_TOKENS
        output_tokens = min(wanted, limit or room, room)
        return Choice(prompt_tokens, output_tokens, "stop" if output_tokens == wanted else "length")

    async def _read(self, request: web.Request) -> Body:
        body = Body.parse(await request.read())
        if body.model and body.model != self.model_name:
            message = f"The model `{body.model}` does not exist. Valid aliases: {self.model_name}."
            raise Refusal(message, "model", 404, "NotFoundError")
        return body

    async def _tokenize(self, request: web.Request) -> web.Response:
        body = await self._read(request)
        chat = body.messages is not None
        if not chat and not isinstance(body.prompt, str):
            raise Refusal("body.prompt: a string is required", "body.prompt", kind="Bad Request")
        tokens = body.prompts(chat)[0].ids() if chat or body.prompt else []
        return _json({"count": len(tokens), "max_model_len": self.context_tokens, "tokens": tokens})

    async def _models(self, request: web.Request) -> web.Response:
        card = {
            "id": self.model_name,
            "object": "model",
            "created": int(time.time()),
            "owned_by": "vllm",
            "root": self.model_name,
            "parent": None,
            "max_model_len": self.context_tokens,
        }
        return _json({"object": "list", "data": [card]})

    async def _health(self, request: web.Request) -> web.Response:
        return web.Response()

    async def _metrics(self, request: web.Request) -> web.Response:
        page = generate_latest(self._collector)
        return web.Response(body=page, content_type="text/plain", charset="utf-8")


def _cached_tokens(sequences: list[Sequence], copies: int) -> int:
    return sum(each.cached_tokens or 0 for each in sequences[::copies])


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except Refusal as refusal:
        return _json({"error": refusal.error}, refusal.status)
    except web.HTTPClientError as error:
        return _json({"detail": error.reason}, error.status)


def _json(content: object, status: int = 200) -> web.Response:
    return web.Response(body=orjson.dumps(content), status=status, content_type="application/json")
