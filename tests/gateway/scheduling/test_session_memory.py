import gc
import sys
from itertools import islice

from benchmarks.session_memory import play

SMALL_BOUNDS = {
    "scheduling.sessions._MAX_KEYS": 200,
    "scheduling.engine.prefix_cache._MAX_IDLE_NODES": 50,
    "scheduling.fair_share._MAX_IDLE_TENANTS": 20,
    "estimation.histories._MAX_KEYS": 20,
}


def test_once_every_bound_is_reached_more_sessions_take_no_more_memory(monkeypatch):
    for name, bound in SMALL_BOUNDS.items():
        monkeypatch.setattr(f"gateway.{name}", bound)
    played, allocations = play(kv_tokens=10**9), []
    for _ in range(3):
        recognised = max(islice(played, 1000))
        gc.collect()
        allocations.append(sys.getallocatedblocks())
    assert recognised == 3000
    assert allocations[2] - allocations[1] < 100  # One object for every tenth session is more.
