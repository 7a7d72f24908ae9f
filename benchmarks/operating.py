"""Under load over HTTP: a quota on two replicas, and a drain with a certificate's renewal."""

import argparse
import asyncio
import os
import random
import signal
import ssl
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
import openai
import trustme
import uvloop

from benchmarks.common import print_table
from loadgen import processes

_MACHINE = ("--machine", "llama-8b-h100")
_TOKENS_PER_MINUTE = 60_000
_CLIENTS = 50


class Sent(NamedTuple):
    ended_s: float
    latency_s: float
    tokens: int | None  # None if it failed, after any retries.


async def keep_asking(client: openai.AsyncOpenAI, until_s: float, sent: list[Sent]) -> None:
    while (began_s := time.monotonic()) < until_s:
        text = " ".join(f"w{random.randrange(999)}" for _ in range(random.randint(50, 250)))
        try:
            stream = await client.chat.completions.create(
                model="simulated",
                messages=[{"role": "user", "content": text}],
                max_tokens=100,
                stream=True,
                stream_options={"include_usage": True},
            )
            tokens = [each.usage.total_tokens async for each in stream if each.usage][-1]
        except (openai.APIError, IndexError):
            tokens = None
        sent.append(Sent(time.monotonic(), time.monotonic() - began_s, tokens))


async def quota(stack: ExitStack, folder: Path, minutes: int) -> None:
    redis, engine = map(stack.enter_context, (processes.redis(folder), processes.engine(*_MACHINE)))
    env = {
        "SORTEDF_API_KEYS": "limited name=limited,other name=other",
        "SORTEDF_QUOTAS_TOKENS_PER_MINUTE": f"limited={_TOKENS_PER_MINUTE}",
        "SORTEDF_REDIS": f"redis://127.0.0.1:{redis.port}",
    }
    urls = [stack.enter_context(processes.gateway(engine.url, env=env)).url for _ in range(2)]

    async def run(key: str, clients: int, seconds: float) -> list[Sent]:
        sdks = [openai.AsyncOpenAI(base_url=f"{url}/v1", api_key=key) for url in urls]
        sent, until_s = [], time.monotonic() + seconds
        await asyncio.gather(*(keep_asking(sdks[n % 2], until_s, sent) for n in range(clients)))
        return sent

    alone = await run("other", 2, 30)
    until_s = time.monotonic() + 60 * minutes
    limited, beside = await asyncio.gather(
        run("limited", _CLIENTS, 60 * minutes), run("other", 2, 60 * minutes)
    )
    tokens = sum(each.tokens or 0 for each in limited if each.ended_s <= until_s)
    runs = {"Limited": limited, "Other, alone": alone, "Other, beside it": beside}
    share = tokens / (minutes * _TOKENS_PER_MINUTE)
    report(f"In {minutes} minutes the limited tenant got {share:.1%} of its quota", runs)


async def renewal(stack: ExitStack, folder: Path) -> None:
    authority, trust, path = trustme.CA(), ssl.create_default_context(), folder / "tls.pem"
    authority.configure_trust(trust)
    authority.cert_pem.write_to_path(folder / "ca.pem")

    def issue() -> None:
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(path)

    issue()
    engines = [stack.enter_context(processes.engine(*_MACHINE)).url for _ in range(2)]
    env = {"SORTEDF_ADMIN_KEY": "admin"}
    starting = processes.gateway(engines, "--tls-cert", path, ready_path=None, env=env)
    gateway = stack.enter_context(starting)
    url, shown = f"https://127.0.0.1:{gateway.port}", set()

    async def operate() -> None:
        command = [sys.executable, "-m", "gateway", "drain", "--gateway", url]
        command += ["--ca-file", str(folder / "ca.pem")]
        for number, engine in enumerate(engines):
            for flag in ("--wait", "--undo"):
                await asyncio.sleep(2)
                child = await asyncio.create_subprocess_exec(
                    *command, engine, flag, env=os.environ | env
                )
                assert not await child.wait()
            issue()
            if number:  # The first is found without a signal.
                gateway.process.send_signal(signal.SIGHUP)
            await asyncio.sleep(6)
            shown.add(ssl.get_server_certificate(("127.0.0.1", gateway.port)))

    shown.add(ssl.get_server_certificate(("127.0.0.1", gateway.port)))
    sdk = openai.AsyncOpenAI(
        base_url=f"{url}/v1",
        api_key="-",
        max_retries=0,
        default_headers={"connection": "close"},  # So that every request has a handshake.
        http_client=openai.DefaultAsyncHttpxClient(verify=trust),
    )
    sent: list[Sent] = []
    operating = asyncio.create_task(operate())

    async def client() -> None:
        while not operating.done():
            await keep_asking(sdk, time.monotonic() + 1, sent)

    await asyncio.gather(operating, *(client() for _ in range(8)))
    report(f"Two drains, and {len(shown)} certificates shown in turn", {"No retries": sent})


def report(title: str, runs: dict[str, list[Sent]]) -> None:
    rows = []
    for name, sent in runs.items():
        latencies_s, failed = (
            [each.latency_s for each in sent],
            [each.tokens for each in sent].count(None),
        )
        rows.append((name, len(sent), failed, np.mean(latencies_s), np.percentile(latencies_s, 99)))
    print_table(title, ("Clients", "Requests", "Failed", "Mean s", "p99 s"), rows)


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=("quota", "renewal"))
    parser.add_argument("--minutes", type=int, default=5, help="of the quota's run")
    args = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        await (
            quota(stack, folder, args.minutes) if args.case == "quota" else renewal(stack, folder)
        )


if __name__ == "__main__":
    uvloop.run(main())
