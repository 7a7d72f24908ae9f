"""What logged traffic would have had behind a plain balancer, on engines fitted to the log."""

from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean

from loadgen.effect.log import as_measured
from loadgen.engine.machines import MACHINES, TYPICAL_MACHINE
from loadgen.engine.model import EngineSpec
from loadgen.forecast.fit import Fitted, as_sent, busiest_stretch, fit_engine, took_s
from loadgen.request import Observed, Request
from loadgen.results import Record, Result
from loadgen.simulator.bare import LEAST_CONNECTIONS, STICKY
from loadgen.simulator.run import simulate
from loadgen.workload.context import fit_to_context

_MOST_REQUESTS, _MOST_OUTPUT_TOKENS = 10_000, 2_000_000
_REACTION_S = 0.1  # A client that waits for each answer sends its next request within this.
_MOSTLY = 0.8
_LEAST_CLIENTS = 2


@dataclass(frozen=True)
class Replay:
    measured: Result  # The interactive requests that were replayed, as logged.
    baseline: Result  # The same requests, in the same order.
    fitted: Fitted
    engines: int
    # The fitted engines' mean time for what was really sent to them, over the logged one, less 1.
    bias: float
    clients: int | None  # Where a fixed number of them seem to have sent the traffic.
    is_opaque: bool  # An address may hide any number of engines.


def replay(log: Sequence[Request], hidden_engines: int | None = None) -> Replay:
    """Of the busiest model. `hidden_engines` stand behind each address that the log names."""
    is_opaque = not hidden_engines and any(e.observed and e.observed.opaque for e in log)
    hidden_engines = hidden_engines or 1
    ((model, _),) = Counter(each.model for each in log if not each.background).most_common(1)
    log = [each for each in log if each.model == model]
    prior = replace(MACHINES[TYPICAL_MACHINE].spec, context_tokens=None)
    fitted = fit_engine(log, prior, hidden_engines, hidden_engines=hidden_engines)
    chats = [each for each in log if not each.background]
    stretch = busiest_stretch(chats, _MOST_REQUESTS, _MOST_OUTPUT_TOKENS)
    counted = [place for place, each in enumerate(stretch) if each.observed]
    by_engine: dict[str | None, list[Request]] = defaultdict(list)
    for request in log:
        if stretch[0].arrival_s <= request.arrival_s + took_s(request) and (
            request.arrival_s <= stretch[-1].arrival_s
        ):
            by_engine[(request.observed or Observed()).engine].append(request)
    engines = len(by_engine) * hidden_engines
    clients, requests = _as_fixed_clients(stretch)
    has_sessions = engines > 1 and any(each.session for each in stretch)
    baselines = []
    for balancer in (LEAST_CONNECTIONS, *[STICKY] * has_sessions):
        records = _simulated(requests, fitted.spec, balancer, engines)
        baselines.append(Result(balancer, {}, [records[at] for at in counted], engine="simulated"))
    return Replay(
        Result("with the gateway", {}, [as_measured(stretch[at]) for at in counted]),
        min(baselines, key=lambda result: fmean(each.latency_s or 0 for each in result.records)),
        fitted,
        engines,
        _bias(list(by_engine.values()), fitted.spec, hidden_engines),
        clients,
        is_opaque,
    )


def _bias(by_engine: Sequence[Sequence[Request]], spec: EngineSpec, hidden_engines: int) -> float:
    """The fit saw only a part of one engine's traffic, so the rest tests it."""
    ours_s = logged_s = 0.0
    for requests in by_engine:
        sent = sorted(map(as_sent, requests), key=lambda each: each.arrival_s)
        ours_s += sum(e.latency_s or 0 for e in _simulated(sent, spec, STICKY, hidden_engines))
        logged_s += sum(took_s(each) for each in sent)
    return ours_s / max(logged_s, 1e-9) - 1


def _simulated(
    requests: Sequence[Request], spec: EngineSpec, balancer: str, engines: int
) -> list[Record]:
    fitting = [fit_to_context(each, spec.usable_tokens) for each in requests]
    return simulate(fitting, spec, balancer, engines).records


def _as_fixed_clients(log: Sequence[Request]) -> tuple[int | None, Sequence[Request]]:
    """Such clients send when they are answered, so without the gateway they send at other times.

    The signs: nearly every arrival follows an end at once, and finds nearly all clients busy.
    """
    ends = deque(sorted((e.arrival_s + took_s(e), place) for place, e in enumerate(log)))
    free: deque[tuple[float, int]] = deque()
    chained: list[Request] = []
    open_counts = []
    for place, request in enumerate(log):
        while ends and ends[0][0] <= request.arrival_s and ends[0][1] < place:
            free.append(ends.popleft())
        while free and free[0][0] < request.arrival_s - _REACTION_S:
            free.popleft()
        client, pause_s = str(place), None
        if free:
            end_s, before = free.popleft()
            client, pause_s = chained[before].session or "", request.arrival_s - end_s
        # An id of its own keeps the prompt from being taken for a longer copy of the last.
        ids, tokens = request.prefix_ids or (-1 - place,), request.prefix_block_tokens or 1
        chained.append(
            replace(
                request, session=client, pause_s=pause_s, prefix_ids=ids, prefix_block_tokens=tokens
            )
        )
        open_counts.append(place + 1 - (len(log) - len(ends)))
    most = max(open_counts)
    later = open_counts[most:]
    is_level = sum(count >= _MOSTLY * most for count in later) > _MOSTLY * len(later)
    follow = sum(each.pause_s is not None for each in chained) > _MOSTLY * len(later)
    in_sessions = sum(each.pause_s is not None for each in log) > (1 - _MOSTLY) * len(log)
    if is_level and follow and len(later) >= most >= _LEAST_CLIENTS and not in_sessions:
        return most, chained
    return None, log
