"""A burst of arrivals leaves the event loop free between its groups."""

import asyncio
from itertools import pairwise

from gateway.server.stages import Turnstile


async def test_a_burst_enters_in_order_and_in_groups_although_some_hang_up():
    turnstile, entered, counts = Turnstile(), [], [0]

    async def request(number):
        await turnstile.enter()
        entered.append(number)

    tasks = [asyncio.create_task(request(number)) for number in range(1000)]
    await asyncio.sleep(0)
    for task in tasks[500:600]:
        task.cancel()
    while len(entered) < 900:
        counts.append(len(entered))
        await asyncio.sleep(0)
    assert entered == [*range(500), *range(600, 1000)]
    assert max(after - before for before, after in pairwise(counts)) == 64
    await asyncio.sleep(0)
    await turnstile.enter()  # It is open again.
