"""The Batch API over HTTP, with the `openai` client and a cold gateway.

idle    A batch on idle simulated engines, against sending them all of its lines at once.
kills   5,000 lines, with the gateway killed at ten random moments.
large   What a file of 200 MB costs in memory, and in the delay of other requests.
beside  A batch beside chats, on the engine at --url: the idle capacity used, and the chats' price.
"""

import argparse
import asyncio
import random
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import cycle
from typing import IO, Any

import aiohttp
import numpy as np
import orjson
import psutil
import uvloop
from openai import AsyncOpenAI, OpenAI
from openai.types import Batch

from benchmarks.common import print_table
from gateway.files.limit import raise_limit
from loadgen import processes
from loadgen.engine.server import DEFAULT_MODEL

Body = dict[str, Any]
CHAT = "/v1/chat/completions"
_WORDS = ("the", "of", "and", "to", "in", "is", "that", "for", "it", "as", "was", "with", "be")


def text(rng: random.Random, words: int) -> str:
    return " ".join(rng.choices(_WORDS, k=words))


def chat(question: str, system: str = "", model: str = DEFAULT_MODEL, **fields: Any) -> Body:
    messages = [{"role": "system", "content": system}] if system else []
    return {"model": model, "messages": [*messages, {"role": "user", "content": question}]} | fields


def hidden_length(rng: random.Random, median_tokens: int) -> Body:
    return {"sim_output_tokens": 1 + round(median_tokens * min(rng.lognormvariate(0, 0.6), 4))}


def line(number: int, body: Body) -> bytes:
    request = {"custom_id": str(number), "method": "POST", "url": CHAT, "body": body}
    return orjson.dumps(request) + b"\n"


def client_of(gateway: processes.Server) -> OpenAI:
    return OpenAI(base_url=f"{gateway.url}/v1", api_key="none")


def submit(client: OpenAI, content: Sequence[Body] | IO[bytes]) -> Batch:
    data = b"".join(map(line, range(len(content)), content)) if type(content) is list else content
    file = client.files.create(file=("input.jsonl", data), purpose="batch")
    return client.batches.create(input_file_id=file.id, endpoint=CHAT, completion_window="24h")


def wait(client: OpenAI, batch: Batch, lines: int | None = None) -> Batch:
    """Until it has ended, or has completed so many lines."""
    while (batch := client.batches.retrieve(batch.id)).status in ("validating", "in_progress"):
        if lines is not None and batch.request_counts.completed >= lines:
            break
        time.sleep(0.05)
    return batch


@contextmanager
def batch_gateway(urls: str | Sequence[str], *flags: object) -> Iterator[processes.Server]:
    with (
        tempfile.TemporaryDirectory() as folder,
        processes.gateway(urls, "--batch-dir", folder, *flags) as gateway,
    ):
        yield gateway


async def send_all(urls: Sequence[str], bodies: Sequence[Body]) -> float:
    """The seconds that they take when sent at once, to the engines in turn."""

    async def send(url: str, body: Body) -> None:
        async with session.post(url + CHAT, json=body, raise_for_status=True) as response:
            await response.read()

    began_s, patient = time.monotonic(), aiohttp.ClientTimeout()
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0), timeout=patient
    ) as session:
        await asyncio.gather(*map(send, cycle(urls), bodies))
    return time.monotonic() - began_s


def idle_cases(rng: random.Random) -> Iterator[tuple[str, str, int, float, list[Body]]]:
    """A name, the machine, how many, their speed, and the lines."""

    def unrelated(count: int, words: int, output: int) -> list[Body]:
        sizes = (rng.randint(words // 2, 3 * words // 2) for _ in range(count))
        return [chat(text(rng, size), **hidden_length(rng, output)) for size in sizes]

    def sharing(count: int, prefix_words: int) -> list[Body]:
        prefixes = [text(rng, prefix_words) for _ in range(20)]
        return [
            chat(text(rng, 50), rng.choice(prefixes), **hidden_length(rng, 40))
            for _ in range(count)
        ]

    yield "Unrelated", "llama-8b-h100", 1, 2, unrelated(2000, 770, 220)
    yield "Unrelated, small cache", "paper", 1, 15, unrelated(600, 500, 120)
    yield "Unrelated, short", "llama-70b-4xh100", 1, 1, unrelated(3000, 40, 60)
    yield "Unrelated, fleet", "llama-70b-4xh100", 3, 2, unrelated(2400, 770, 220)
    yield "20 prefixes of 4,000 tokens", "paper", 1, 15, sharing(400, 4000)
    yield "20 prefixes of 30,000 tokens", "qwen-32b-2xh100", 1, 10, sharing(300, 30_000)
    yield "20 prefixes of 4,000 tokens, fleet", "paper", 3, 8, sharing(600, 4000)


def idle(args: argparse.Namespace) -> None:
    def both_ways(machine: str, count: int, speed: float, bodies: list[Body]) -> Sequence[object]:
        def engines(stack: ExitStack) -> list[str]:
            flags = ("--machine", machine, "--speed", speed)
            return [stack.enter_context(processes.engine(*flags)).url for _ in range(count)]

        with ExitStack() as stack:
            direct_s = uvloop.run(send_all(engines(stack), bodies))
        with ExitStack() as stack:
            client = client_of(stack.enter_context(batch_gateway(engines(stack))))
            began_s = time.monotonic()
            done = wait(client, submit(client, bodies)).request_counts.completed
            batch_s = time.monotonic() - began_s
        failed = len(bodies) - done
        return f"{count} {machine}", len(bodies), direct_s, batch_s, batch_s / direct_s, failed

    cases = (case for case in idle_cases(random.Random(args.seed)) if args.only in case[0])
    header = ("Lines", "Engines", "Count", "Direct, s", "Batch, s", "Ratio", "Failed")
    rows = ((name, *both_ways(*case)) for name, *case in cases)
    print_table("From the upload to the end, lengths hidden", header, rows)


def kills(args: argparse.Namespace) -> None:
    rng, batch, count = random.Random(args.seed), None, 5000
    bodies = [chat(text(rng, 60), **hidden_length(rng, 20)) for _ in range(count)]
    with tempfile.TemporaryDirectory() as folder, processes.engine("--speed", 10) as engine:
        # The first kill comes as the file is checked.
        for lines in [0, *sorted(rng.sample(range(count), 9))]:
            with processes.gateway(engine.url, "--batch-dir", folder) as gateway:
                batch = batch or submit(client_of(gateway), bodies)
                wait(client_of(gateway), batch, lines)
                time.sleep(rng.uniform(0, 0.05))
                gateway.process.kill()
        with processes.gateway(engine.url, "--batch-dir", folder) as gateway:
            batch = wait(client := client_of(gateway), batch)
            results = client.files.content(batch.output_file_id).content.splitlines()
    times = Counter(orjson.loads(each)["custom_id"] for each in results)
    seen = Counter(min(times[str(number)], 2) for number in range(count))
    row = (batch.status, seen[1], seen[0], seen[2], batch.request_counts.failed)
    print_table("After ten kills", ("Status", "Once", "Lost", "Repeated", "Failed"), [row])


def large(args: argparse.Namespace) -> None:
    rng, count = random.Random(args.seed), 50_000

    def watch(name: str, work: Any, *arguments: Any) -> tuple[Any, ...]:
        """Ask for /health in a loop while the work is done, as any request needs the event loop."""
        working, delays_ms, most = pool.submit(work, *arguments), [], 0
        while not working.done():
            began_s = time.monotonic()
            client.get(f"{gateway.url}/health", cast_to=object)
            delays_ms.append(1000 * (time.monotonic() - began_s))
            most = max(most, process.memory_info().rss)
            time.sleep(0.01)
        working.result()
        return name, (most - before) / 1e6, float(np.percentile(delays_ms, 99)), max(delays_ms)

    def phases() -> Iterator[Sequence[object]]:
        made: list[Batch] = []
        yield watch("Idle", time.sleep, 2)
        yield watch("Upload", lambda: made.append(submit(client, file)))
        yield watch("Check, and run 500 lines", wait, client, made[0], 500)
        client.batches.cancel(made[0].id)
        yield watch("Cancel", until_cancelled, made[0])
        yield watch("Download", download, made[0].input_file_id)

    def until_cancelled(batch: Batch) -> None:
        while not (batch := client.batches.retrieve(batch.id)).cancelled_at:
            time.sleep(0.1)
        assert batch.request_counts.completed + batch.request_counts.failed == count

    def download(file_id: str) -> None:
        with client.files.with_streaming_response.content(file_id) as response:
            assert sum(map(len, response.iter_bytes())) == size

    with (
        tempfile.TemporaryFile() as file,
        processes.engine("--machine", "llama-8b-h100") as engine,
        batch_gateway(engine.url) as gateway,
        ThreadPoolExecutor(1) as pool,
    ):
        filler = text(rng, 2000)[:3830]
        size = sum(
            file.write(line(n, chat(f"{n:05} {filler}", max_tokens=50))) for n in range(count)
        )
        file.seek(0)
        client, process = client_of(gateway), psutil.Process(gateway.process.pid)
        client.files.list()
        before = process.memory_info().rss
        header = ("Phase", "Memory added, MB", "Other requests' p99, ms", "Their longest, ms")
        print_table(f"{count:,} lines, {size / 1e6:.0f} MB", header, phases())


async def chats(url: str, bodies: Sequence[Body], times_s: Sequence[float]) -> list[Any]:
    """For each, the seconds to its first token and to its end; or its failure."""

    async def ask(body: Body, at_s: float) -> tuple[float, float]:
        await asyncio.sleep(at_s)
        began_s = time.monotonic()
        stream = await client.chat.completions.create(
            model=body["model"], messages=body["messages"], stream=True, extra_body=body
        )
        seen_s = [time.monotonic() - began_s async for _ in stream]
        return seen_s[1], seen_s[-1]  # The first event names the role.

    async with AsyncOpenAI(base_url=f"{url}/v1", api_key="none", max_retries=0) as client:
        return await asyncio.gather(*map(ask, bodies, times_s), return_exceptions=True)


def beside(args: argparse.Namespace) -> None:
    rng, fresh = random.Random(args.seed), random.Random()  # No run finds another's in the cache.
    model = OpenAI(base_url=f"{args.url}/v1", api_key="none").models.list().data[0].id

    def bodies(count: int, words: int, tokens: int) -> list[Body]:
        forced = {"max_tokens": tokens, "ignore_eos": True}
        return [chat(text(fresh, words), model=model, **forced) for _ in range(count)]

    def per_s(make: Callable[[int], list[Body]]) -> float:
        """What the engine does when it has nothing else, in a burst of about ten seconds."""
        count = 16
        while (took_s := uvloop.run(send_all([args.url], make(count)))) < 5:
            count = round(count * 10 / took_s)
        return count / took_s

    questions, lines = partial(bodies, words=40, tokens=24), partial(bodies, words=120, tokens=48)
    chats_per_s, lines_per_s = per_s(questions), per_s(lines)
    count, backlog = round(args.load * chats_per_s * args.seconds), lines_per_s * args.seconds
    times_s = sorted(rng.uniform(0, args.seconds) for _ in range(count))

    def row(name: str, answers: list[Any], done_per_s: float | None) -> Sequence[object]:
        first_s, whole_s = np.array([each for each in answers if type(each) is tuple]).T
        share = done_per_s and f"{done_per_s / lines_per_s / (1 - args.load):.0%}"
        figures = (first_s.mean(), np.percentile(first_s, 99), whole_s.mean())
        figures += (np.percentile(whole_s, 99),)
        return name, share or "", *map(float, figures), count - len(whole_s)

    def gated(name: str, *flags: object, batched: bool = True) -> Sequence[object]:
        with batch_gateway(args.url, *flags) as gateway:
            client = client_of(gateway)
            uvloop.run(chats(gateway.url, questions(8), range(8)))  # It has served before.
            batch = batched and submit(client, lines(2 * round(backlog)))
            began_s = time.monotonic()
            answers = uvloop.run(chats(gateway.url, questions(count), times_s))
            done = batch and client.batches.cancel(batch.id).request_counts.completed
            return row(name, answers, done / (time.monotonic() - began_s) if batch else None)

    async def unprotected() -> Sequence[object]:
        flood = asyncio.create_task(send_all([args.url], lines(round(backlog * (1 - args.load)))))
        answers = await chats(args.url, questions(count), times_s)
        await flood
        return row("Lines sent straight to the engine", answers, None)

    def rows() -> Iterator[Sequence[object]]:
        yield gated("No batch", batched=False)
        yield gated("A batch, no goals")
        if args.goals:
            ttft_s, tpot_s = args.goals
            name = f"A batch, goals of {ttft_s} s and {tpot_s} s"
            yield gated(name, "--ttft-goal", ttft_s, "--tpot-goal", tpot_s)
        yield uvloop.run(unprotected())

    header = (
        "Run",
        "Idle capacity used",
        "First token, s",
        "p99",
        "Whole chat, s",
        "p99",
        "Failed",
    )
    title = (
        f"{count} chats at {args.load:.0%} of {chats_per_s:.1f}/s; {lines_per_s:.1f} lines/s alone"
    )
    print_table(f"{title}; lengths visible", header, rows())
    print(f"\nAfterwards, {per_s(lines):.1f} lines/s alone. If that differs much, run it again.")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    cases = {case.__name__: case for case in (idle, kills, large, beside)}
    parser.add_argument("case", choices=cases)
    parser.add_argument("--only", default="", help="run the rows whose name holds this")
    parser.add_argument("--seed", type=int, default=0)
    group = parser.add_argument_group("beside")
    group.add_argument("--url", default="http://127.0.0.1:8000", help="an otherwise idle engine")
    group.add_argument("--load", type=float, default=0.2, help="the chats' share of its capacity")
    group.add_argument("--seconds", type=float, default=60, help="of each run")
    group.add_argument("--goals", type=float, nargs=2, metavar=("TTFT", "TPOT"))
    args = parser.parse_args()
    raise_limit()
    cases[args.case](args)


if __name__ == "__main__":
    main()
