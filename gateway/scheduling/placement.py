"""Which engine a job goes to."""

from collections.abc import Sequence

from gateway.scheduling.job import Job
from gateway.scheduling.ledger import Ledger

_TRIES = 3  # If the least loaded engines have no room, the others are unlikely to.
# An engine that holds the prompt's prefix is preferred up to this load above the lightest.
_AFFINITY_FACTOR = 1.25
_AFFINITY_MARGIN = 0.05


def eligible(job: Job, ledgers: Sequence[Ledger]) -> list[Ledger]:
    """The open engines that should get the job, least loaded first."""
    able = [each for each in ledgers if each.open and job.route not in each.refused_routes]
    if len(able) > 1:
        # One that suits no engine goes to the largest, which judges it.
        able = [each for each in able if each.suits(job)] or _largest(able)
        able = [each for each in able if each is not job.failed_on] or able
        able.sort(key=lambda each: each.load)
    return able


def choose(job: Job, ledgers: Sequence[Ledger]) -> Ledger | None:
    """`ledgers` come least loaded first."""
    tries = list(ledgers[:_TRIES])
    if len(ledgers) > 1 and job.prefix.keys:
        cached = [each.prefixes.cached_tokens(job) for each in ledgers]
        most = max(cached)
        if most > cached[0]:
            warmest = ledgers[cached.index(most)]
            saved = (most - cached[0]) / warmest.capacity.kv_tokens
            if warmest.load - saved <= ledgers[0].load * _AFFINITY_FACTOR + _AFFINITY_MARGIN:
                tries.insert(0, warmest)
    return next((each for each in tries if each.fits(job)), None)


def _largest(ledgers: Sequence[Ledger]) -> list[Ledger]:
    def size(ledger: Ledger) -> tuple[int, int]:
        return (
            ledger.capacity.context_tokens or ledger.capacity.kv_tokens,
            ledger.capacity.kv_tokens,
        )

    largest = max(map(size, ledgers))
    return [each for each in ledgers if size(each) == largest]
