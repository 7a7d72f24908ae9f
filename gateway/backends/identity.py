"""Finds out what an engine is: its kind, what it says of itself, and its models."""

import re
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from gateway.backends.fetch import Reply
from gateway.backends.kinds import KINDS, Facts, Generic, Get
from gateway.config.settings import http_url

PASSING_TROUBLE = (0, 429, 500, 502, 503, 504)  # 0 stands for no answer.
_MAX_MODELS = 1024
_OWNERS = {kind.owner: kind for kind in KINDS.values() if kind.owner}
_ROUTE = re.compile(
    r"(/v1/.+|(/chat)?/completions|/generate(_stream)?"
    r"|/(models|messages|responses|embeddings|health|metrics|docs))$"
)


class Pages(NamedTuple):
    """Where a server says, at no cost to it, how it is."""

    health: str = "/health"
    metrics: str = "/metrics"


# Proxies with pages of their own: NVIDIA's NIM; and LiteLLM, whose /health asks every model.
_PROXIES = (Pages("/v1/health/ready", "/v1/metrics"), Pages("/health/liveliness"))


class Identity(NamedTuple):
    kind: Generic
    facts: Facts
    pages: Pages
    doubtful: bool  # A page was lost, so the facts may be too few.


async def identify(configured_kind: str, cards: list[dict[str, Any]], get: Get) -> Identity:
    replies: dict[str, Reply] = {}

    async def once(path: str) -> Reply:
        path = pages.metrics if path == "/metrics" else path
        if path not in replies:
            replies[path] = await get(path)
        return replies[path]

    owners = (_OWNERS.get(str(card.get("owned_by"))) for card in cards)
    kind = KINDS.get(configured_kind) or next(filter(None, owners), None)
    pages = Pages()
    if not (kind and kind.running_metric) or (kind.in_nim and await _lacks_metrics(once)):
        for proxy in _PROXIES:
            if (await once(proxy.health)).status == 200:
                pages = proxy
                break
    kind = kind or await _detect(once)
    if pages == Pages():
        pages = Pages(kind.health_path, kind.metrics_path)
    facts = await kind.facts(once)
    return Identity(kind, facts, pages, any(e.status in PASSING_TROUBLE for e in replies.values()))


async def find_workers(get: Get) -> list[str] | None:
    """The URLs that a router lists, or None if it is none. See `Signs.workers`."""
    listed = (await get("/workers")).fields().get("workers")
    if not isinstance(listed, list):
        listed = (await get("/list_workers")).fields().get("urls")
    if not isinstance(listed, list):
        return None
    cards = [each if isinstance(each, dict) else {"url": each} for each in listed[:_MAX_MODELS]]
    urls = [_worker_url(card) for card in cards]
    return [*dict.fromkeys(filter(None, urls)), *(each for each in urls if not each)]


def read_cards(listing: Reply) -> list[dict[str, Any]] | None:
    if not isinstance(data := listing.fields().get("data"), list):
        return None
    cards = [card for card in data if isinstance(card, dict) and isinstance(card.get("id"), str)]
    return cards[:_MAX_MODELS]


def route_in(url: str) -> str | None:
    """The route at the end of what should be an engine's address."""
    return found[0] if (found := _ROUTE.search(urlsplit(url).path)) else None


def _worker_url(card: dict[str, Any]) -> str:
    if card.get("worker_type") in ("prefill", "decode"):  # It cannot serve a request alone.
        return ""
    try:
        return http_url(re.sub(r"@\d+$", "", str(card.get("url"))))  # A rank may be appended.
    except ValueError:
        return ""


async def _lacks_metrics(get: Get) -> bool:
    return (await get("/metrics")).status == 404


async def _detect(get: Get) -> Generic:
    page = b"\n" + (await get("/metrics")).body
    for name in ("vllm", "sglang", "llamacpp"):
        if f"\n{name}:".encode() in page:
            return KINDS[name]
    return KINDS["tgi" if "max_total_tokens" in (await get("/info")).fields() else "generic"]
