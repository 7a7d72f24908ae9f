"""`sortedf serve`: the process around the service, and its signals."""

import argparse
import asyncio
import gc
import ipaddress
import logging
import os
import signal
from typing import Any

import uvloop

from gateway.batches.api import batch_api
from gateway.config import sources
from gateway.config.resolve import Config, resolve
from gateway.errors import UserError
from gateway.files.limit import raise_limit
from gateway.server.listener import listening
from gateway.server.service import Service

log = logging.getLogger("sortedf")

add_arguments = sources.add_arguments
_SPARE_FILES = 2048  # For connections to engines.


def run(args: argparse.Namespace) -> int:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    log.setLevel(logging.INFO)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # Until there is something to reload.
    config = _load(args)
    wanted = config.settings.limits.max_backlog_requests + _SPARE_FILES
    if (limit := raise_limit()) < wanted:
        log.warning("only %d open files are allowed; a full backlog needs %d", limit, wanted)
    return uvloop.run(_serve(config, args))


def _load(args: argparse.Namespace) -> Config:
    config = resolve(sources.load_settings(args, os.environ), os.environ)
    if not config.keys and not _is_loopback(config.settings.host):
        log.warning(
            "listening beyond loopback with no API keys: whoever reaches this port can use the "
            "engines; set SORTEDF_API_KEYS or api_keys_file"
        )
    return config


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


async def _serve(config: Config, args: argparse.Namespace) -> int:
    loop, service = asyncio.get_running_loop(), Service(config)
    stops: asyncio.Queue[None] = asyncio.Queue()
    reload_wanted = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stops.put_nowait, None)
    loop.add_signal_handler(signal.SIGHUP, reload_wanted.set)
    async with listening(service, batch_api(service)) as port:
        log.info(
            "listening on %s://%s:%d", "https" if config.tls else "http", config.settings.host, port
        )
        _calm_collector()
        service.spawn(_reload_on_signal(service, args, reload_wanted))
        await _first(asyncio.create_task(stops.get()), service)
        log.info("draining %d requests; signal again to stop now", len(service.exchanges))
        await _first(
            asyncio.create_task(stops.get()), service, asyncio.create_task(service.drain())
        )
    if service.crashed.done():
        raise service.crashed.result()
    return 0


async def _first(task: asyncio.Task[None], service: Service, *more: asyncio.Task[None]) -> None:
    endings: list[asyncio.Future[Any]] = [task, *more, service.crashed]
    await asyncio.wait(endings, return_when=asyncio.FIRST_COMPLETED)
    for each in (task, *more):
        each.cancel()


async def _reload_on_signal(
    service: Service, args: argparse.Namespace, wanted: asyncio.Event
) -> None:
    while await wanted.wait():
        wanted.clear()
        try:
            await service.reload(await asyncio.to_thread(_load, args))
        except Exception as error:  # No file may end a gateway that is serving.
            message = "the settings were not reloaded, and the old ones stay: %s"
            log.error(message, error, exc_info=not isinstance(error, UserError))
            service.metrics.reloads.labels("failure").inc()
        else:
            log.info("reloaded the settings")
            service.metrics.reloads.labels("success").inc()


def _calm_collector() -> None:
    """A full collection walks every queued request. They leave few cycles, so it can be rare."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(5_000, 10, 1_000)
