"""The only code that talks to Redis: leased entries and quotas, each in one round trip."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from importlib.resources import files
from typing import Any, NamedTuple

import orjson

from gateway.errors import UserError
from gateway.sharing.window import SPAN_S, Amount, Verdict

FORMAT_VERSION = 1
_TIMEOUT_S = 0.5
_MICRO = 1_000_000


class Write(NamedTuple):
    subject: str
    payload: Any
    peak_tokens: int = 0
    sequences: int = 0
    spare: tuple[int, int] | None = None  # Tokens and sequences, if the write adds requests.


class Change(NamedTuple):
    replica: str
    subject: str
    age_s: float
    payload: Any


class StoreDown(Exception):
    pass


class RedisStore:
    def __init__(self, url: str, namespace: str) -> None:
        try:
            from redis.asyncio import Redis
        except ImportError:
            raise UserError("--redis needs the extra: pip install '.[redis]' in a clone") from None
        try:
            # The client's own timeout can swallow a cancellation, and so hang a shutdown.
            self._redis = Redis.from_url(url, socket_timeout=None)
        except ValueError:
            raise UserError("--redis: not a valid URL, such as redis://host:6379/0") from None
        self._script, self._quota = (
            self._redis.register_script((files(__package__) / name).read_text())
            for name in ("exchange.lua", "quota.lua")
        )
        self._prefix = prefix = f"sortedf:v{FORMAT_VERSION}:{{{namespace}}}"
        self._keys = [f"{prefix}:entries", f"{prefix}:written"]
        self._replica = secrets.token_hex(6)
        self._cursor = 0

    async def exchange(
        self, writes: Sequence[Write], lease_s: float
    ) -> tuple[set[str], list[Change]]:
        """Return the subjects whose writes were refused, and what others wrote since last time."""
        arguments: list[Any] = [self._replica, self._cursor, round(lease_s * _MICRO)]
        for write in writes:
            value = b"%d %d %b" % (write.peak_tokens, write.sequences, orjson.dumps(write.payload))
            arguments += [write.subject, value, *(write.spare or ("", ""))]
        async with self._call():
            now, refused, entries = await self._script(self._keys, arguments)
            changes = [
                Change(
                    *field.decode().split(" ", 1),
                    age_s=(int(now) - float(written)) / _MICRO,
                    payload=orjson.loads(value.split(b" ", 3)[3]),
                )  # type: ignore[misc]
                for field, written, value in entries
            ]
        self._cursor = int(now)
        return {subject.decode() for subject in refused}, changes

    async def book(self, tenant: str, wanted: Amount, limit: Amount, patience_s: float) -> Verdict:
        async with self._call():
            booked, wait_ms, second, *used, reset_ms = await self._quota(
                [f"{self._prefix}:quota:{tenant}"], [*wanted, *limit, patience_s, SPAN_S]
            )
        return Verdict(bool(booked), wait_ms / 1000, second, Amount(*used), reset_ms / 1000)

    async def refund(self, tenant: str, second: int, tokens: int) -> None:
        async with self._call():
            await self._quota([f"{self._prefix}:quota:{tenant}"], [second, tokens])

    async def problem(self) -> str | None:
        try:
            async with self._call():  # A write that changes nothing: a demoted node refuses it.
                await self._redis.hdel(self._keys[0], self._replica)
            await self.exchange([], lease_s=3600)
        except StoreDown as error:
            return f"not usable: {error}"
        self._cursor = 0  # What that read was not kept.
        return None

    async def close(self) -> None:
        await self._redis.aclose()

    @asynccontextmanager
    async def _call(self) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                yield
        except Exception as error:  # Whatever is wrong with Redis, serving goes on.
            self._cursor = 0
            # After a failover the name leads to a new primary, and open connections to the old.
            with suppress(Exception):
                async with asyncio.timeout(_TIMEOUT_S):
                    await self._redis.connection_pool.disconnect()
            raise StoreDown(str(error) or "it did not answer in time") from None
