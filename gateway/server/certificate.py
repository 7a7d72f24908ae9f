"""The certificate that the gateway shows. A renewed one is used from the next connection on."""

import asyncio
import logging
import os
import ssl
from typing import Any

from gateway.config.resolve import server_tls
from gateway.config.settings import Tls
from gateway.errors import UserError

log = logging.getLogger("sortedf")

_CHECK_EVERY_S = 5.0


class Certificate:
    def __init__(self, files: Tls, context: ssl.SSLContext) -> None:
        self.listening = context
        context.sni_callback = self._choose
        self.use(files, context)

    def use(self, files: Tls, context: ssl.SSLContext) -> None:
        self._files, self._current = files, context

    async def watch(self) -> None:
        """Kubernetes and certbot replace the files, and send no signal."""
        seen = await asyncio.to_thread(_stamps, self._files)
        while True:
            await asyncio.sleep(_CHECK_EVERY_S)
            files = self._files
            if (stamps := await asyncio.to_thread(_stamps, files)) == seen:
                continue
            seen = stamps
            try:
                context = await asyncio.to_thread(server_tls, files)
            except UserError as error:
                log.warning("the old certificate stays: %s", error)
                continue
            if context and files is self._files:
                self._current = context
                log.info("took the renewed certificate")

    def _choose(self, connection: Any, server_name: str | None, context: Any) -> None:
        connection.context = self._current


def _stamps(files: Tls) -> list[tuple[int, int, int]]:
    try:
        found = [os.stat(each) for each in (files.cert_file, files.key_file) if each]
    except OSError:
        return []
    return [(each.st_ino, each.st_size, each.st_mtime_ns) for each in found]
