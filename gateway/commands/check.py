"""`sortedf check`: what the gateway would find, and what it would use."""

import argparse
import os

import uvloop

from gateway.backends.counting import count_on_engine
from gateway.backends.engine import Engine
from gateway.backends.fleet import Fleet
from gateway.config import sources
from gateway.config.resolve import Config, resolve
from gateway.dialects import read_prompt
from gateway.dialects.chat import CHAT
from gateway.sharing.store import RedisStore

add_arguments = sources.add_arguments


def run(args: argparse.Namespace) -> int:
    return uvloop.run(_check(resolve(sources.load_settings(args, os.environ), os.environ)))


async def _check(config: Config) -> int:
    settings, fleet = config.settings, Fleet(config)
    overview = {
        "listens on": f"http://{settings.host}:{settings.port}",
        "policy": f"{settings.policy}, tail guard {settings.tail_guard or 'off'}",
        "API keys": str(len(config.keys) or "none; a client's Authorization goes to the engine"),
        "body limit": f"{settings.limits.max_body_bytes} bytes",
    }
    redis_problem = None
    if settings.redis:
        store = RedisStore(settings.redis, settings.replicas.namespace)
        redis_problem = await store.problem()
        await store.close()
        overview["Redis"] = redis_problem or f"reachable, namespace {settings.replicas.namespace}"
    _print("gateway", overview)
    try:
        await fleet.update()
        for engine in fleet.engines.values():
            _print(f"engine {engine.url}", await _describe(engine))
    finally:
        fleet.close()
    if not fleet.engines:
        print("no engine: DNS has no address for it")
    usable = fleet.engines and all(engine.serving for engine in fleet.engines.values())
    return 0 if usable and not redis_problem else 1


async def _describe(engine: Engine) -> dict[str, str]:
    if not engine.identified:
        return {"not usable": str(engine.problem)}
    rows = {"kind": engine.kind.name, "models": ", ".join(engine.models)}
    if engine.problem:
        return rows | {"not usable": engine.problem}
    if not engine.kv_budget:
        return rows | {"KV budget": "none needed, since it has no KV cache"}
    capacity, reported = engine.ledger.capacity, engine.facts.kv_tokens
    source = "read from the engine"
    if engine.target.kv_budget:
        source = f"configured; the engine reports {reported or 'none'}"
    reserves = "the prompt and the expected output"
    if capacity.hard:
        reserves = "the prompt and all of max_tokens, since overflow fails every request"
    elif capacity.up_front_tokens:
        reserves = f"the prompt and max_tokens, up to {capacity.up_front_tokens}"
    elif capacity.kept_back_share:
        reserves += f", and {capacity.kept_back_share:.0%} of the rest of max_tokens"
    return rows | {
        "KV budget": f"{capacity.kv_tokens} tokens ({source})",
        "reserves": reserves,
        "block size": str(capacity.block_tokens),
        "context": str(capacity.context_tokens or "unknown"),
        "sequences": f"at most {capacity.max_sequences}",
        "shared prefixes": "count once" if capacity.prefix_caching else "count for each request",
        "prompt tokens": await _counting(engine),
        "metrics": "readable" if engine.metrics_up else "none, so the KV budget goes uncorrected",
    }


async def _counting(engine: Engine) -> str:
    if tokenizer := engine.target.tokenizer:
        return f"tokenizer {tokenizer.name}" + ("" if tokenizer.template else " (no chat template)")
    prompt = read_prompt(CHAT, {"messages": [{"role": "user", "content": "Hello"}]})
    prompt.model = engine.cards[0]["id"] if engine.cards else None
    if await count_on_engine(engine, prompt, []):
        return "the engine's tokenize route"
    return "estimated by a ratio learned from usage; --tokenizer would count them"


def _print(title: str, rows: dict[str, str]) -> None:
    print(title)
    for name, value in rows.items():
        print(f"  {name:<16} {value if value.isprintable() else ascii(value)}")
