"""What a URL serves."""

from dataclasses import dataclass
from typing import Any

import aiohttp
import orjson
from yarl import URL

from gateway.errors import UserError
from loadgen.client.options import LoadOptions
from loadgen.client.senders import open_session

_TIMEOUT = aiohttp.ClientTimeout(total=15)


@dataclass(frozen=True, slots=True)
class Target:
    url: str  # Without a final /v1.
    model: str
    models: list[str]
    context_tokens: int | None
    owner: str | None

    @property
    def public_url(self) -> str:
        return str(URL(self.url).with_user(None))


async def discover(url: str, options: LoadOptions) -> Target:
    """Fail now, and with the cause, where every request would fail."""
    base = _base_url(url, options)
    shown = base.with_user(None) / "v1/models"
    url = str(base).rstrip("/")
    try:
        async with (
            open_session(options) as session,
            session.get(f"{url}/v1/models", timeout=_TIMEOUT, allow_redirects=False) as response,
        ):
            status, cards = response.status, _cards(await response.read())
    except (aiohttp.ClientError, OSError) as error:
        raise UserError(f"cannot reach {shown}: {str(error) or 'no answer in time'}") from None
    if status in (401, 403) and (status == 401 or not options.model):
        raise UserError(f"{shown} answered {status}; check --api-key or OPENAI_API_KEY")
    model = options.model or next(iter(cards), None)
    if model is None:
        raise UserError(f"{shown} (HTTP {status}) lists no model; check the URL, or give --model")
    card = cards.get(model, {})
    context_tokens = card.get("max_model_len")
    if type(context_tokens) is not int or context_tokens < 2:
        context_tokens = None
    return Target(url, model, list(cards), context_tokens, card.get("owned_by"))


def _base_url(text: str, options: LoadOptions) -> URL:
    try:
        url = URL(text.strip())
        usable = url.scheme in ("http", "https") and url.host and url.port
    except ValueError:
        usable = False
    if not usable or url.query_string or url.fragment:
        raise UserError("the URL must look like http://HOST:PORT, with no query")
    if options.api_key and not (options.api_key.isascii() and options.api_key.isprintable()):
        raise UserError("the API key holds characters that a header cannot carry")
    if options.api_key and (url.user or url.password):
        raise UserError("give a password in the URL or an API key, not both")
    path = url.path.rstrip("/")
    for ending in ("/v1", "/v1/chat/completions", "/v1/completions"):
        path = path.removesuffix(ending)
    return url.with_path(path)


def _cards(content: bytes) -> dict[str, dict[str, Any]]:
    try:
        return {str(card["id"]): card for card in orjson.loads(content)["data"]}
    except (ValueError, KeyError, TypeError):
        return {}
