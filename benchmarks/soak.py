"""100,000 requests through an overloaded gateway, with hang-ups, engine faults and reloads."""

import argparse
import asyncio
import gc
import random
from collections import Counter

import psutil
import uvloop

from benchmarks.common import print_table
from benchmarks.lean.client import body, closed_loop, lean_engine, post
from gateway.backends.wire import Pool
from gateway.config.resolve import Config, resolve
from gateway.config.settings import Settings
from gateway.server.listener import listening
from gateway.server.service import Service

_PARTS = 10


async def soak(config: Config, count: int) -> None:
    service, process, seen = Service(config), psutil.Process(), Counter[str]()
    async with listening(service) as port:
        pool = Pool(f"http://127.0.0.1:{port}", None)

        async def send(number: int) -> None:
            if number % 1000 == 999:
                await service.reload(config)
            content = body(
                random.randint(1, 4), random.random() < 0.7, None, random.randint(5, 400)
            )
            patience_s = random.uniform(0.005, 0.2) if random.random() < 0.05 else None
            answer = await post(
                pool, content[:-1] if random.random() < 0.01 else content, patience_s
            )
            seen["whole" if answer.whole else "an error" if answer.ended.done() else "hung up"] += 1

        rows = []
        for part in range(_PARTS + 1):
            await asyncio.sleep(4)  # Idle connections close.
            pool.close_stale()
            await asyncio.sleep(0.1)
            gc.collect()
            held = sum(len(each.state.jobs) for each in service.fleet.engines.values())
            held += service.dispatcher.scheduler.waiting + len(service.exchanges)
            megabytes, tasks = process.memory_info().rss / 1e6, len(asyncio.all_tasks())
            rows.append((seen.total(), megabytes, process.num_fds(), tasks, held))
            if part < _PARTS:
                await closed_loop(send, count // _PARTS, concurrency=200)
        print_table("At rest", ("Sent", "MB", "Open files", "Tasks", "Still counted"), rows)
        outcomes = Counter[str]()
        for sample in next(iter(service.metrics.requests.collect())).samples:
            outcomes[sample.labels["outcome"]] += int(sample.value)
    print(f"\nThe client saw {dict(seen)}.\nThe gateway counted {dict(+outcomes)}.")
    assert outcomes.total() == seen.total(), "some requests are not accounted for"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=100_000)
    count = parser.parse_args().requests
    random.seed(0)
    with lean_engine(8000, fault_share=0.03) as first, lean_engine(5000, 0.03) as second:
        settings = Settings.model_validate({"backends": [first.url, second.url], "port": 0})
        uvloop.run(soak(resolve(settings, {}), count))


if __name__ == "__main__":
    main()
