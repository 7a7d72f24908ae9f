"""Which prompt blocks an engine holds for running jobs, and which it probably still caches."""

from collections import OrderedDict

from gateway.scheduling.job import Job

_MAX_REMEMBERED_BLOCKS = 16_384


class Prefixes:
    """A block with two or more holders counts once, in `shared_tokens`, and in no job's own use."""

    def __init__(self) -> None:
        self.shared_tokens = 0
        self.held: dict[int, dict[Job, int]] = {}  # Each holder's own estimate of its tokens.
        self._shared: dict[int, int] = {}
        self._recent: OrderedDict[int, int] = OrderedDict()
        self._recent_tokens = 0

    def cached_tokens(self, job: Job) -> int:
        return max(job.prefix.tokens_in(self.held), job.prefix.tokens_in(self._recent))

    def hold(self, job: Job) -> set[Job]:
        """Return the other jobs whose `shared_tokens` changed."""
        changed = set()
        start = job.shared_tokens = 0
        for key, end in zip(*job.prefix, strict=True):
            tokens, start = end - start, end
            holders = self.held.setdefault(key, {})
            if len(holders) == 1:
                ((first, first_tokens),) = holders.items()
                first.shared_tokens += first_tokens
                self._shared[key] = first_tokens
                self.shared_tokens += first_tokens
                changed.add(first)
            if holders:
                job.shared_tokens += tokens
            holders[job] = tokens
        return changed

    def release(self, job: Job, cache_tokens: int) -> set[Job]:
        """As `hold`. Up to `cache_tokens` of released blocks are remembered as cached."""
        changed = set()
        for key in reversed(job.prefix.keys):  # A prompt's end leaves the cache first.
            holders = self.held[key]
            tokens = holders.pop(job)
            if len(holders) == 1:
                ((last, last_tokens),) = holders.items()
                last.shared_tokens -= last_tokens
                self.shared_tokens -= self._shared.pop(key)
                changed.add(last)
            elif not holders:
                del self.held[key]
                self._recent_tokens += tokens - self._recent.pop(key, 0)
                self._recent[key] = tokens
        while self._recent_tokens > cache_tokens or len(self._recent) > _MAX_REMEMBERED_BLOCKS:
            self._recent_tokens -= self._recent.popitem(last=False)[1]
        return changed
