import asyncio

PATIENCE_S = 30  # Only a failing test waits this long.


async def until(condition):
    """Wait for `condition()` to be true, and return its value."""
    async with asyncio.timeout(PATIENCE_S):
        while not (value := condition()):
            await asyncio.sleep(0.002)
    return value
