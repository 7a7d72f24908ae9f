"""Mirrors one engine's prefix cache, as a radix tree of the prompts that were sent to it.

As in the engine, the blocks of running jobs stay, and idle blocks are evicted in LRU order, from
the end of a prompt towards its start. The mirror is a belief: it is never checked against hits.
"""

import math
from bisect import bisect_right
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from gateway.scheduling.job import Job

# The tree keeps at most this many idle nodes, which bounds its memory on a very large cache.
_MAX_IDLE_NODES = 16_384


class Hit(NamedTuple):
    """What an engine's prefix cache holds of one prompt."""

    cached_tokens: int = 0  # These need no prefill.
    shared_tokens: int = 0  # The cached tokens that running jobs hold too. They need no extra KV.
    holders: int = 0  # How many running jobs hold those shared tokens.


MISS = Hit()


@dataclass(eq=False, slots=True)
class Node:
    """A run of prompt blocks with no fork in it. It is idle while no running job holds it."""

    parent: "Node | None"
    first_block: int  # The position of its first block in the prompt.
    start: int  # The number of prompt tokens before this node's first block.
    keys: list[int]
    ends: list[int]
    # The cached tokens after the prompt's last hashed block. Most of them are the answer.
    tail_tokens: int = 0
    children: int = 0
    holders: set[Job] = field(default_factory=set)
    # The history is protected from eviction until this time, by which its session's next turn is
    # expected.
    leased_until_s: float = -math.inf
    tenant: str = ""  # The tenant of the session whose history this node holds.

    @property
    def tokens(self) -> int:
        return (self.ends[-1] - self.start if self.ends else 0) + self.tail_tokens

    @property
    def end_block(self) -> int:
        return self.first_block + len(self.keys)

    def path(self) -> Iterator["Node"]:
        """This node and then its ancestors, up to the start of the prompt."""
        node: Node | None = self
        while node:
            yield node
            node = node.parent


class PrefixCache:
    """A radix tree that mirrors one engine's prefix cache. Running jobs' prompts are pinned."""

    def __init__(self) -> None:
        self.shared_tokens = 0  # In nodes that two or more running jobs hold, each counted once.
        self.idle_tokens = 0
        self._nodes: dict[int, Node] = {}  # By the key of each of their blocks.
        self._idle: OrderedDict[Node, None] = OrderedDict()  # The least recently used first.
        self._leased: set[Node] = set()

    def match(self, job: Job) -> Hit:
        """Look up how much of a job's prompt is in the prefix cache."""
        if not (blocks := job.prefix.blocks_in(self._nodes)):
            return MISS
        ends = job.prefix.ends
        for node in self._nodes[job.prefix.keys[blocks - 1]].path():
            if node.holders:
                shared_blocks = min(blocks, node.end_block)
                return Hit(ends[blocks - 1], ends[shared_blocks - 1], len(node.holders))
        return Hit(ends[blocks - 1])

    def hold(self, job: Job) -> tuple[Node, set[Job]]:
        """Pin a starting job's prompt in the cache.

        Return the node at which the prompt ends, and the running jobs whose shared prefix has
        grown.
        """
        sharers: set[Job] = set()
        leaf = self._insert(job)
        for node in leaf.path():
            self._take_from_idle(node)
            if len(node.holders) == 1:
                self.shared_tokens += node.tokens
                sharers |= node.holders
            node.holders.add(job)
        return leaf, sharers

    def release(self, job: Job, leaf: Node, output_tokens: int, leased_until_s: float) -> set[Job]:
        """Unpin an ended job's prompt, which stays cached until it is evicted.

        Return the running jobs whose shared prefix has become shorter.
        """
        sharers: set[Job] = set()
        for node in leaf.path():
            node.holders.remove(job)
            if len(node.holders) == 1:
                self.shared_tokens -= node.tokens
                sharers |= node.holders
            elif not node.holders:
                if node is leaf:
                    hashed_tokens = job.prefix.ends[-1] if job.prefix.ends else 0
                    node.tail_tokens = max(0, job.prompt_tokens - hashed_tokens) + output_tokens
                    self._lease(node, leased_until_s, job.tenant)
                self._idle[node] = None
                self.idle_tokens += node.tokens
        return sharers

    def set_lease(self, job: Job, until_s: float) -> None:
        """Change until when the cached history of a waiting turn is protected from new sessions."""
        if node := self._history_of(job):
            self._lease(node, until_s, job.tenant)

    def leased(self, now_s: float) -> set[Node]:
        """The idle histories whose sessions are still expected to send another turn."""
        self._leased = {node for node in self._leased if node.leased_until_s > now_s}
        return self._leased

    def unleased_tokens(self, wanted_tokens: float, now_s: float) -> float:
        """How many tokens, up to `wanted_tokens`, LRU eviction can free without harming a session.

        It stops at the first history whose session is expected to send another turn.
        """
        leased, tokens = self.leased(now_s), 0
        for node in self._idle:
            if node in leased or tokens >= wanted_tokens:
                break
            tokens += node.tokens
        return min(tokens, wanted_tokens)

    def trim(self, room_tokens: float) -> None:
        """Evict idle blocks, as the engine must have done, until they fit in `room_tokens`."""
        while self._idle:
            node, excess = next(iter(self._idle)), math.ceil(self.idle_tokens - room_tokens)
            if len(self._idle) > _MAX_IDLE_NODES or excess >= node.tokens:
                self._drop(node)
            elif excess <= 0:
                return
            else:
                self.idle_tokens -= node.tokens
                if excess > node.tail_tokens:
                    self._truncate(node, bisect_right(node.ends, node.start + node.tokens - excess))
                node.tail_tokens = max(0, node.tail_tokens - excess)
                self.idle_tokens += node.tokens

    def forget_history(self, job: Job) -> None:
        """Drop a turn's cached history while another gateway replica runs that turn.

        That replica reports the turn's KV use, so the history would otherwise count twice.
        """
        if (node := self._history_of(job)) and not node.children:
            self._drop(node)

    def _insert(self, job: Job) -> Node:
        """Add the job's prompt to the tree, and return the node at which it ends."""
        keys, ends = job.prefix
        blocks = job.prefix.blocks_in(self._nodes)
        parent = self._nodes[keys[blocks - 1]] if blocks else None
        if parent and parent is self._history_of(job) and not parent.children:
            # Append the new turn's blocks to the previous turn's node, so that the radix tree stays
            # shallow.
            node = parent
            self._take_from_idle(node)
            self._truncate(node, blocks - node.first_block)
        else:
            if parent and blocks < parent.end_block:
                parent = self._split(parent, blocks - parent.first_block)
            if parent and blocks == len(keys):
                return parent
            node = Node(parent, blocks, 0, [], [])
            if parent:
                parent.children += 1
        node.keys += keys[blocks:]
        node.start = ends[node.first_block - 1] if node.first_block else 0
        node.ends = list(ends[node.first_block :])
        self._nodes.update(dict.fromkeys(keys[blocks:], node))
        return node

    def _history_of(self, job: Job) -> Node | None:
        """The idle node that holds the previous turn of the job's session, if it is cached."""
        if not (job.state.history_tokens and (blocks := job.prefix.blocks_in(self._nodes))):
            return None
        node = self._nodes[job.prefix.keys[blocks - 1]]
        unmatched = node.end_block - blocks
        # Accept a mismatch in only the last block of the previous turn. Appending text to a partial
        # block changes its hash.
        has_grown = unmatched == 1 and job.prefix.ends[blocks - 1] >= job.state.history_tokens
        return node if (has_grown or not unmatched) and not node.holders else None

    def _split(self, node: Node, blocks: int) -> Node:
        """Move the node's first `blocks` into a new parent, and return that parent."""
        keys, ends = node.keys[:blocks], node.ends[:blocks]
        front = Node(node.parent, node.first_block, node.start, keys, ends)
        front.children, front.holders = 1, set(node.holders)
        del node.keys[:blocks], node.ends[:blocks]
        node.parent, node.first_block, node.start = front, front.end_block, front.ends[-1]
        self._nodes.update(dict.fromkeys(front.keys, front))
        if not front.holders:
            self._idle[front] = None
        return front

    def _lease(self, node: Node, until_s: float, tenant: str) -> None:
        node.leased_until_s, node.tenant = until_s, tenant
        self._leased.add(node)

    def _take_from_idle(self, node: Node) -> None:
        if node in self._idle:
            del self._idle[node]
            self._leased.discard(node)
            self.idle_tokens -= node.tokens
            node.tail_tokens = 0

    def _truncate(self, node: Node, blocks: int) -> None:
        for key in node.keys[blocks:]:
            del self._nodes[key]
        del node.keys[blocks:], node.ends[blocks:]

    def _drop(self, node: Node) -> None:
        self._take_from_idle(node)
        self._truncate(node, 0)
        if node.parent:
            node.parent.children -= 1


def shared_prefix_tokens(job: Job, leaf: Node) -> int:
    """How many of a running job's prompt tokens other running jobs hold too."""
    for node in leaf.path():
        if len(node.holders) > 1:
            return job.prefix.ends[node.end_block - 1]
    return 0
