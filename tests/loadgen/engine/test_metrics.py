import aiohttp

from tests.loadgen.engine.serving import engine


async def test_an_idle_engine_gives_the_same_metrics_each_time_with_its_start():
    async with engine() as server, aiohttp.ClientSession() as session:
        pages = [await (await session.get(f"{server.url}/metrics")).text() for _ in range(2)]
    assert "\nprocess_start_time_seconds " in pages[0]
    assert pages[0] == pages[1]
