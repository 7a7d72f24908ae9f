"""Learns how many tokens each engine puts in one event of a stream.

It is more than one with speculative decoding or a stream interval. A stream that ends with its
usage shows it. For the others, the text of a few events is counted now and then.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Coroutine
from statistics import median_low
from typing import Any
from weakref import WeakKeyDictionary

from gateway.backends.counting import count_on_engine
from gateway.backends.engine import Engine
from gateway.backends.wire import Headers
from gateway.dialects import read_prompt
from gateway.dialects.chat import CHAT
from gateway.dialects.summary import Summary

_SAMPLES = 15  # Their median ignores the odd answer with hidden reasoning or a buffered tool call.
_FEWEST_EVENTS = 12
_COUNT_EVERY_S = 2.0
_LONGEST_TEXT = 4096
_NOISE = 1.3  # A few words that are cut out of an answer may count differently.


class _Samples:
    def __init__(self) -> None:
        self.tokens_per_event = 1.0
        self.next_count_s = -math.inf
        self._recent: deque[float] = deque(maxlen=_SAMPLES)

    def add(self, tokens_per_event: float) -> None:
        self._recent.append(max(1.0, tokens_per_event))
        self.tokens_per_event = median_low(self._recent)


class EventSizes:
    def __init__(self, spawn: Callable[[Coroutine[Any, Any, None]], None]) -> None:
        self._spawn = spawn
        self._by_engine: WeakKeyDictionary[Engine, _Samples] = WeakKeyDictionary()

    def tokens_per_event(self, engine: Engine) -> float:
        return samples.tokens_per_event if (samples := self._by_engine.get(engine)) else 1.0

    def learn(self, engine: Engine, summary: Summary, credentials: Headers) -> None:
        if summary.events < _FEWEST_EVENTS:
            return
        samples = self._by_engine.get(engine) or self._by_engine.setdefault(engine, _Samples())
        now_s = asyncio.get_running_loop().time()
        if summary.tokens_stated and summary.output_tokens:
            samples.add((summary.output_tokens - 1) / summary.events)  # The stop has no event.
        elif now_s >= samples.next_count_s and (texts := summary.last_texts[:-1]):
            samples.next_count_s = now_s + _COUNT_EVERY_S
            self._spawn(_count(engine, texts, credentials, samples))


async def _count(engine: Engine, texts: list[str], credentials: Headers, samples: _Samples) -> None:
    if len(text := "".join(texts)) > _LONGEST_TEXT:
        return
    once = await _tokens(engine, text, credentials)
    if once and (twice := await _tokens(engine, text * 2, credentials)):
        ratio = (twice - once) / len(texts)  # The difference is without the chat template.
        samples.add(ratio if ratio > _NOISE else 1.0)


async def _tokens(engine: Engine, text: str, credentials: Headers) -> int | None:
    """As a chat, since an engine that can count one may have no way to count bare text."""
    prompt = read_prompt(CHAT, {"messages": [{"role": "user", "content": text}]})
    if tokenizer := engine.target.tokenizer:
        return await asyncio.to_thread(tokenizer.count, prompt)
    return await count_on_engine(engine, prompt, credentials)
