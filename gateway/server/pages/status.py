"""The live state, as the document behind /status."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from gateway.backends.engine import ANY_MODEL, Engine
from gateway.config.settings import BACKGROUND
from gateway.scheduling.job import Job, Wait
from gateway.server.intake.limits import NO_MODEL_YET, Queue
from gateway.server.service import Service


@dataclass
class _Backlog:
    model: str
    waiting: int = 0
    waiting_sessions: int = 0
    bytes: int = 0
    work_s: float = 0.0


def status(service: Service, now_s: float) -> dict[str, Any]:
    shared = service.dispatcher.shared
    by_tenant, by_class = _open_requests(service)
    waiting = service.dispatcher.scheduler.waiting_jobs()
    return {
        "ready": service.ready,
        "draining": service.draining,
        "observing": service.config.settings.observe,
        "policy": service.dispatcher.scheduler.policy.name,
        "engines": [_engine(each, now_s) for each in service.fleet.engines.values()],
        "backlogs": _backlogs(service, waiting),
        "classes": _classes(service, by_class, waiting),
        "tenants": _tenants(service, by_tenant),
        "redis": shared and {"up": shared.up, "replicas": shared.replicas},
    }


def _engine(engine: Engine, now_s: float) -> dict[str, Any]:
    state = engine.state
    state.advance(now_s)
    background = [job for job in state.jobs if job.background]
    background_tokens = state.kv.own_tokens * _size(background) / (_size(state.jobs) or 1)
    turns = sum(job.state.history_tokens > 0 for job in state.jobs)
    return {
        "url": engine.url,
        "rank": engine.rank,
        "kind": engine.kind.name,
        "opaque": state.capacity.size_unknown,
        "hidden_fleet": engine.address.hidden_fleet,
        "models": engine.models,
        "up": not engine.problem,
        "problem": engine.problem,
        "draining": engine.retired or engine.drained,
        "empty": engine.empty,
        "metrics_up": engine.metrics_up,
        "running": len(state.jobs) - len(background),
        "background_running": len(background),
        "kv_budget_tokens": engine.kv_budget,
        "kv_used_tokens": round(state.kv.own_tokens - background_tokens),
        "kv_background_tokens": round(background_tokens),
        "kv_correction_tokens": round(engine.correction_tokens),
        "kv_learned_tokens": engine.learned_tokens,
        "kv_sequence_tokens": 0,  # The learned size includes a sequence's fixed cost.
        "kv_budget_contradicted": engine.budget_contradicted,
        "slots": state.calibration.known_slots,
        "resident_sessions": turns + len(state.cache.leased(now_s)),
        "kv_idle_tokens": state.cache.idle_tokens,
        "prompt_tokens": state.prompt_tokens,
        "cached_tokens": state.cached_tokens,
        "step_s": state.meter.step_s,
        "step_time": state.step_model.terms._asdict(),
        "step_observations": state.step_model.observations,
        "attempts": engine.attempts,
    }


def _size(jobs: Iterable[Job]) -> int:
    return sum(job.prompt_tokens + job.progress.tokens for job in jobs)


def _backlogs(service: Service, waiting: list[Job]) -> list[dict[str, Any]]:
    """Without background work, which is no reason to add engines."""
    queues, rows = service.queues, {model: _Backlog(model) for model in service.fleet.by_model}
    for job in waiting:
        row = rows.get(job.model) or rows.setdefault(job.model, _Backlog(job.model))
        if not job.background:
            row.waiting += 1
            row.waiting_sessions += job.state.held_by == Wait.SESSIONS
            row.work_s += job.state.cost_s
    for model, row in rows.items():
        keys = ((model, priority) for priority in range(len(service.access.classes)))
        row.bytes = sum(queues[key].bytes for key in keys if key in queues)
    if not service.fleet.by_model:
        early = queues.get(NO_MODEL_YET) or Queue()
        row = rows.setdefault(ANY_MODEL, _Backlog(ANY_MODEL))
        row.waiting += early.requests
        row.bytes += early.bytes
        # Their size is not known yet. A second each lets an autoscaler wake the first engine.
        row.work_s += early.requests
    return [asdict(each) for each in rows.values()]


def _open_requests(service: Service) -> tuple[Counter[Any], Counter[Any]]:
    """By tenant and by class. The last part of each key says whether they run."""
    label = service.metrics.tenants.label
    held = [
        (each.incoming.tenant, (job.model, each.admission.priority), job.state.engine is not None)
        for each in service.exchanges
        if (job := each.admission.job)
    ]
    return Counter((label(name), runs) for name, _, runs in held), Counter(
        each[1:] for each in held
    )


def _classes(service: Service, held: Counter[Any], waiting: list[Job]) -> list[dict[str, Any]]:
    names = (*service.access.classes, BACKGROUND)
    work_s = {(model, name): 0.0 for model in service.fleet.by_model for name in names}
    for job in waiting:
        # A reload may have removed classes.
        key = job.model, names[min(job.priority, len(names) - 1)]
        work_s[key] = work_s.get(key, 0.0) + job.state.cost_s
    return [
        {
            "model": key[0],
            "priority": key[1],
            "waiting": held[key, False],
            "running": held[key, True],
            "work_s": seconds,
        }
        for key, seconds in work_s.items()
    ]


def _tenants(service: Service, held: Counter[Any]) -> list[dict[str, Any]]:
    return [
        {"tenant": name, "waiting": held[name, False], "running": held[name, True], **asdict(usage)}
        for name, usage in service.metrics.tenants.by_label.items()
    ]
