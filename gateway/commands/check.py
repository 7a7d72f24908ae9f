"""`sortedf check`: what the gateway would find and use, and what a running one has learned."""

import argparse
import os
import ssl
from typing import Any

import uvloop

from gateway.backends.counting import count_on_engine
from gateway.backends.engine import Engine
from gateway.backends.fetch import fetch
from gateway.backends.fleet import Fleet
from gateway.backends.wire import Pool
from gateway.config import sources
from gateway.config.resolve import Config, resolve
from gateway.config.settings import http_url
from gateway.dialects import read_prompt
from gateway.dialects.chat import CHAT
from gateway.errors import UserError
from gateway.sharing.store import RedisStore


def add_arguments(parser: argparse.ArgumentParser) -> None:
    sources.add_arguments(parser)
    parser.add_argument(
        "--gateway", metavar="URL", help="also show what this running gateway has learned"
    )


def run(args: argparse.Namespace) -> int:
    try:
        url = args.gateway and http_url(args.gateway)
    except ValueError:
        raise UserError("--gateway should be a URL such as http://127.0.0.1:9000") from None
    settings = sources.load_settings(args, os.environ, needs_engines=not url)
    config = resolve(settings, os.environ)
    status = uvloop.run(_check(config)) if settings.backends else 0
    if url:
        return uvloop.run(_show_learned(url, config)) or status
    print("Step times and real cache sizes are learned from traffic; --gateway URL shows them.")
    return status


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
    if engine.facts.cacheless and not engine.kv_budget:
        return rows | {"KV budget": "none needed, since it has no KV cache"}
    capacity, reported = engine.state.capacity, engine.facts.kv_tokens
    if capacity.size_unknown:
        if hidden := engine.address.hidden_fleet:
            rows["several engines"] = hidden
        most = f", up to {engine.kv_budget} tokens" if engine.kv_budget else ""
        return rows | {
            "KV budget": f"measured on requests{most}",
            "context": str(capacity.context_tokens or "unknown"),
            "prompt tokens": await _counting(engine),
        }
    source = "read from the engine"
    if engine.target.kv_budget:
        source = f"configured; the engine reports {reported or 'none'}"
    reserves = "the prompt and the expected output"
    if capacity.overflow_is_fatal:
        reserves = "the prompt and all of max_tokens if it is set, since overflow fails requests"
    elif capacity.up_front_tokens > capacity.kv_tokens:
        reserves = "the prompt and all of max_tokens"
    elif capacity.up_front_tokens:
        reserves = f"the prompt and max_tokens, {capacity.up_front_tokens} at a time"
    elif capacity.kept_back_share:
        reserves += f", and {capacity.kept_back_share:.0%} of the rest of max_tokens"
    budget = f"{engine.kv_budget} tokens ({source})"
    if not engine.kv_budget:
        budget = f"at least {capacity.min_kv_tokens} tokens; its queue will show the rest"
    return rows | {
        "KV budget": budget,
        "reserves": reserves,
        "block size": str(capacity.block_tokens),
        "context": str(capacity.context_tokens or "unknown"),
        "sequences": f"at most {capacity.max_sequences}",
        "shared prefixes": "count once" if capacity.prefix_caching else "count for each request",
        "prompt tokens": await _counting(engine),
        "metrics": _metrics(engine),
    }


def _metrics(engine: Engine) -> str:
    if engine.kind.metrics_wake_it:
        return "read only while it has requests"
    return "readable" if engine.metrics_up else "none, so the KV budget goes uncorrected"


async def _counting(engine: Engine) -> str:
    if tokenizer := engine.target.tokenizer:
        return f"tokenizer {tokenizer.name}" + ("" if tokenizer.template else " (no chat template)")
    prompt = read_prompt(CHAT, {"messages": [{"role": "user", "content": "Hello"}]})
    prompt.model = engine.cards[0]["id"] if engine.cards else None
    if await count_on_engine(engine, prompt, []):
        return "the engine's tokenize route"
    return "estimated by a ratio learned from usage; --tokenizer would count them"


async def _show_learned(url: str, config: Config) -> int:
    pool = Pool(url, ssl.create_default_context() if url.startswith("https") else None)
    key = [(b"authorization", f"Bearer {each}".encode()) for each in config.keys][:1]
    try:
        reply = await fetch(pool, "/status", key, config.settings.timeouts.probe_s)
        learned = {each["url"]: _learned(each) for each in reply.json()["engines"]}
    except OSError as error:
        problem = str(error) or "it did not answer in time"
    except (LookupError, TypeError, ValueError, ArithmeticError):
        problem = f"/status answers {reply.status}, and not as this release's gateway does"
        if reply.status == 401:
            problem = "it needs one of its keys, in SORTEDF_API_KEYS or api_keys_file"
    else:
        for engine, rows in learned.items():
            _print(f"learned about {engine}", rows)
        return 0
    finally:
        pool.close()
    _print(f"gateway {url}", {"not readable": problem})
    return 1


def _learned(engine: dict[str, Any]) -> dict[str, str]:
    """From its entry in /status."""
    terms, count = engine["step_time"], engine["step_observations"]
    hits = engine["cached_tokens"] / max(1, engine["prompt_tokens"])
    return {
        "cache holds": f"{engine['kv_learned_tokens'] or 0} tokens",
        "sequences": f"at most {engine['slots']}",
        "cache hits": f"{hits:.0%} of {engine['prompt_tokens']} prompt tokens, as expected",
        "sessions": f"{engine['resident_sessions']} resident",
        "step time": f"{1e3 * engine['step_s']:.3g} ms lately; "
        + (f"its terms are from {count} observations" if count else "its terms are first guesses"),
        "  base": f"{1e3 * terms['base_s']:.3g} ms",
        "  prompt": f"{1e6 * terms['prefill_s']:.3g} us a token, "
        f"and {1e9 * terms['pair_s']:.3g} ns more for each token before it",
        "  answer": f"{1e6 * terms['sequence_s']:.3g} us a sequence, "
        f"and {1e9 * terms['context_s']:.3g} ns more for each token that it holds",
        "  lost context": f"{terms['miss']:.2f} times the cost of a new one",
    }


def _print(title: str, rows: dict[str, str]) -> None:
    print(_printable(title))
    for name, value in rows.items():
        print(f"  {name:<16} {_printable(value)}")


def _printable(text: str) -> str:
    return text if text.isprintable() else ascii(text)
