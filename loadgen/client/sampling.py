"""Backlog and KV use, from the /metrics of a gateway or of vLLM."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence

import aiohttp
from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.samples import Sample as Series

from loadgen.results import Sample

_GATEWAY = ("sortedf_num_requests_waiting", "sortedf_kv_used_tokens", "sortedf_kv_budget_tokens")
_VLLM = ("vllm:num_requests_waiting", "vllm:kv_cache_usage_perc", "vllm:cache_config_info")
_TIMEOUT = aiohttp.ClientTimeout(total=5)


async def take_sample(
    session: aiohttp.ClientSession, urls: Sequence[str], at_s: float
) -> Sample | None:
    """The sum over all URLs, or None unless every one has the gauges."""
    found = await asyncio.gather(*(_scrape(session, url, at_s) for url in urls))
    parts = [each for each in found if each]
    if len(parts) < len(urls):
        return None
    backlog = sum(each.backlog for each in parts)
    if any(each.kv_budget_tokens is None for each in parts):
        return Sample(at_s, backlog)
    used_tokens = sum(each.kv_used_tokens or 0 for each in parts)
    return Sample(at_s, backlog, used_tokens, sum(each.kv_budget_tokens or 0 for each in parts))


def read_sample(page: str, at_s: float) -> Sample | None:
    # A real engine's page is long, and parsing all of it would hold up the load.
    wanted = "\n".join(line for line in page.splitlines() if line.startswith(_GATEWAY + _VLLM))
    series: dict[str, list[Series]] = defaultdict(list)
    for family in text_string_to_metric_families(wanted):
        for each in family.samples:
            series[each.name].append(each)
    if any(series[name] for name in _GATEWAY):
        backlog, used, budget = (round(sum(each.value for each in series[n])) for n in _GATEWAY)
        return Sample(at_s, backlog, used, budget) if budget else Sample(at_s, backlog)
    waiting, shares, caches = (series[name] for name in _VLLM)
    if not waiting:
        return None
    backlog = round(sum(each.value for each in waiting))
    sizes = {each.labels.get("engine"): _usable_tokens(each.labels) for each in caches}
    if not shares or not any(sizes.values()):
        return Sample(at_s, backlog)
    used = round(sum(each.value * sizes.get(each.labels.get("engine"), 0) for each in shares))
    return Sample(at_s, backlog, used, sum(sizes.values()))


async def _scrape(session: aiohttp.ClientSession, url: str, at_s: float) -> Sample | None:
    try:
        async with session.get(f"{url}/metrics", timeout=_TIMEOUT, allow_redirects=False) as page:
            return read_sample(await page.text(), at_s) if page.status == 200 else None
    except (aiohttp.ClientError, OSError, ValueError, OverflowError):
        return None


def _usable_tokens(facts: dict[str, str]) -> int:
    try:
        return (int(facts["num_gpu_blocks"]) - 1) * int(facts["block_size"])
    except (KeyError, ValueError):
        return 0
