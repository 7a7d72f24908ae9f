import math
import random
from collections import Counter, OrderedDict

import pytest

from gateway.scheduling.engine import prefix_cache as module
from gateway.scheduling.engine.prefix_cache import PrefixCache, shared_prefix_tokens
from gateway.scheduling.job import JobState
from tests.gateway.scheduling.build import job, leased_tokens, prefix

BLOCK = 100


def prompt(*keys, history=0, **fields):
    """`history` counts the blocks that its session's last turn had."""
    state = JobState(history_tokens=history * BLOCK)
    return job(BLOCK * len(keys), prefix=prefix(*keys), state=state, **fields)


def cache_after(*jobs, leased_until_s=-math.inf, output_tokens=0):
    made = PrefixCache()
    for each in jobs:
        leaf, _ = made.hold(each)
        made.release(each, leaf, output_tokens, leased_until_s)
    return made


class Blocks:
    """The reference: a count of holders for each block, and a queue of those that have none."""

    def __init__(self):
        self.holders, self.idle = Counter(), OrderedDict()

    def hold(self, keys):
        self.holders.update(keys)
        for key in keys:
            self.idle.pop(key, None)

    def release(self, keys):
        self.holders -= Counter(keys)
        self.idle.update((key, None) for key in reversed(keys) if not self.holders[key])

    def trim(self, room_blocks):
        while len(self.idle) > room_blocks:
            self.idle.popitem(last=False)

    def tokens(self, keys, holders):
        return BLOCK * sum(self.holders[key] >= holders for key in keys)

    def match(self, keys):
        held = self.tokens(keys, 1)
        return held + BLOCK * sum(key in self.idle for key in keys), held


def next_prompt(rng, earlier):
    """A new start, a fork, a part of a prompt or a session's next turn."""
    before = rng.choice(earlier[-8:]).prefix.keys if earlier and rng.random() < 0.85 else ()
    kept = rng.choice([len(before), rng.randint(0, len(before))])
    new = [rng.getrandbits(60) for _ in range(rng.randint(0 if kept else 1, 3))]
    # A next turn may stand in for a longer prompt, as one whose last block has grown.
    latest = not any(set(before) < set(each.prefix.keys) for each in earlier)
    return prompt(*before[:kept], *new, history=kept if latest and kept == len(before) else 0)


@pytest.mark.parametrize("seed", range(20))
def test_it_agrees_with_a_cache_of_single_blocks(seed):
    rng, cache, blocks = random.Random(seed), PrefixCache(), Blocks()
    running, earlier, leaves = [], [], {}
    for _ in range(200):
        shared_before = {each: shared_prefix_tokens(each, leaves[each]) for each in running}
        if rng.random() < len(running) / 5:
            each = running.pop(rng.randrange(len(running)))
            changed = cache.release(each, leaves[each], 0, 0)
            blocks.release(each.prefix.keys)
        else:
            running.append(each := next_prompt(rng, earlier))
            earlier.append(each)
            leaves[each], changed = cache.hold(each)
            blocks.hold(each.prefix.keys)
        room_blocks = rng.randint(5, 40)
        cache.trim(room_blocks * BLOCK)
        blocks.trim(room_blocks)
        for each in earlier[-20:]:
            assert cache.match(each)[:2] == blocks.match(each.prefix.keys)
        for each in running:
            assert shared_prefix_tokens(each, leaves[each]) == blocks.tokens(each.prefix.keys, 2)
            assert each in changed or shared_before.get(each) in (
                None,
                shared_prefix_tokens(each, leaves[each]),
            )
        assert cache.idle_tokens == BLOCK * len(blocks.idle)
        assert cache.shared_tokens == blocks.tokens(blocks.holders, 2)


def test_an_answer_takes_room_and_leaves_before_its_prompt():
    cache = cache_after(prompt(1, 2), output_tokens=50)
    assert cache.idle_tokens == 250
    cache.trim(200)
    assert cache.match(prompt(1, 2)) == (200, 0, 0)
    cache.trim(199)
    assert cache.match(prompt(1, 2)) == (100, 0, 0)


def test_a_turn_whose_last_block_has_grown_replaces_the_one_before():
    cache = cache_after(prompt(1, 2, 3), prompt(1, 2, 4, 5, history=2), leased_until_s=10)
    assert (cache.idle_tokens, len(cache.leased(0))) == (400, 1)


def test_a_context_is_resident_until_its_lease_ends_and_cached_beyond_that():
    cache = cache_after(prompt(1, 2), leased_until_s=10)
    assert [leased_tokens(cache, now_s) for now_s in (9, 10)] == [200, 0]
    assert cache.match(prompt(1, 2)) == (200, 0, 0)


def test_eviction_reaches_a_leased_history_only_once_the_older_blocks_are_gone():
    cache, session = cache_after(prompt(1, 2)), prompt(3, 4)
    cache.release(session, cache.hold(session)[0], 0, 10)
    assert [cache.unleased_tokens(tokens, 0) for tokens in (150, 300)] == [150, 200]
    assert cache.unleased_tokens(300, 10) == 300


def test_a_context_that_runs_for_another_replica_is_forgotten_but_not_its_system_prompt():
    cache = cache_after(prompt(1, 2), prompt(1, 3))
    cache.forget_history(prompt(1, 2, 4, history=2))
    assert [cache.match(prompt(1, key))[0] for key in (2, 3)] == [100, 200]


def test_even_a_huge_cache_keeps_a_bounded_number_of_prompts(monkeypatch):
    monkeypatch.setattr(module, "_MAX_IDLE_NODES", 10)
    cache = cache_after(*(prompt(key) for key in range(50)), leased_until_s=10)
    cache.trim(10**9)
    assert (cache.idle_tokens, len(cache.leased(0))) == (10 * BLOCK, 10)


@pytest.mark.parametrize(
    ("waiting", "resident_tokens"),
    [(prompt(1, 2, 3, 4, history=3), 0), (prompt(1, 9), 300), (prompt(1, 8, 9, history=2), 300)],
    ids=["its own turn", "a new session", "another session that was evicted"],
)
def test_only_a_sessions_own_turn_changes_its_lease(waiting, resident_tokens):
    cache = cache_after(prompt(1, 2, 3), leased_until_s=10)
    cache.set_lease(waiting, -math.inf)
    assert leased_tokens(cache, 0) == resident_tokens
