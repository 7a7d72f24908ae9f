"""Finds out what an engine is: its kind, what it says of itself, and its models."""

import re
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from gateway.backends.fetch import Reply
from gateway.backends.kinds import KINDS, Facts, Generic, Get

PASSING_TROUBLE = (0, 429, 500, 502, 503, 504)  # 0 stands for no answer.
_MAX_MODELS = 1024
_ROUTE = re.compile(
    r"(/v1/.+|(/chat)?/completions|/generate(_stream)?"
    r"|/(models|messages|responses|embeddings|health|metrics|docs))$"
)


class Identity(NamedTuple):
    kind: Generic
    facts: Facts
    doubtful: bool  # A page was lost, so the facts may be too few.


async def identify(configured_kind: str, cards: list[dict[str, Any]], get: Get) -> Identity:
    statuses = set()

    async def noted(path: str) -> Reply:
        reply = await get(path)
        statuses.add(reply.status)
        return reply

    kind = KINDS.get(configured_kind) or await _detect(cards, noted)
    facts = await kind.facts(noted)
    return Identity(kind, facts, not statuses.isdisjoint(PASSING_TROUBLE))


def read_cards(listing: Reply) -> list[dict[str, Any]] | None:
    if not isinstance(data := listing.fields().get("data"), list):
        return None
    cards = [card for card in data if isinstance(card, dict) and isinstance(card.get("id"), str)]
    return cards[:_MAX_MODELS]


def route_in(url: str) -> str | None:
    """The route at the end of what should be an engine's address."""
    return found[0] if (found := _ROUTE.search(urlsplit(url).path)) else None


async def _detect(cards: list[dict[str, Any]], get: Get) -> Generic:
    for card in cards:
        if kind := KINDS.get(str(card.get("owned_by"))):
            return kind
    page = b"\n" + (await get("/metrics")).body
    for name in ("vllm", "sglang", "llamacpp"):
        if f"\n{name}:".encode() in page:
            return KINDS[name]
    return KINDS["tgi" if "max_total_tokens" in (await get("/info")).fields() else "generic"]
