"""Turns `dns+http://name:port` into one URL for each address behind the name."""

import asyncio
import socket
from collections.abc import Awaitable, Callable
from typing import TypeAlias
from urllib.parse import urlsplit

from gateway.config.settings import DNS_PREFIX

Resolver: TypeAlias = Callable[[str], Awaitable[list[str]]]
_NO_SUCH_NAME = (socket.EAI_NONAME, socket.EAI_NODATA)


async def system_resolver(name: str) -> list[str]:
    """Raises OSError when DNS itself fails, which says nothing about the engines."""
    try:
        found = await asyncio.get_running_loop().getaddrinfo(name, None, type=socket.SOCK_STREAM)
    except socket.gaierror as error:
        if error.errno in _NO_SUCH_NAME:
            return []  # A headless service with no ready pod.
        raise
    return [str(address[0]) for *_, address in found]


async def discover(url: str, resolve: Resolver) -> list[str]:
    parts = urlsplit(url.removeprefix(DNS_PREFIX))
    addresses = set(await resolve(parts.hostname or ""))
    # A dual-stack pod has an address of each family, and must not count as two engines.
    hosts = [each for each in addresses if ":" not in each] or [f"[{each}]" for each in addresses]
    port = f":{parts.port}" if parts.port else ""
    return [f"{parts.scheme}://{host}{port}{parts.path}" for host in sorted(hosts)]
