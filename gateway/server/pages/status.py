"""The live state, as the document behind /status."""

from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any

from gateway.backends.engine import ANY_MODEL, Engine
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
    return {
        "ready": service.ready,
        "draining": service.draining,
        "observing": service.config.settings.observe,
        "policy": service.dispatcher.scheduler.policy.name,
        "engines": [_engine(each, now_s) for each in service.fleet.engines.values()],
        "backlogs": _backlogs(service),
        "tenants": _tenants(service),
        "redis": shared and {"up": shared.up, "replicas": shared.replicas},
    }


def _engine(engine: Engine, now_s: float) -> dict[str, Any]:
    ledger = engine.ledger
    ledger.advance(now_s)
    return {
        "url": engine.url,
        "rank": engine.rank,
        "kind": engine.kind.name,
        "opaque": ledger.capacity.opaque,
        "hidden_fleet": engine.address.hidden_fleet,
        "models": engine.models,
        "up": not engine.problem,
        "problem": engine.problem,
        "draining": engine.retired,
        "metrics_up": engine.metrics_up,
        "running": len(ledger.jobs),
        "kv_budget_tokens": engine.kv_budget,
        "kv_used_tokens": round(ledger.own_tokens),
        "kv_correction_tokens": round(engine.correction_tokens),
        "kv_learned_tokens": engine.learned_tokens,
        "kv_sequence_tokens": round(ledger.memory.sequence_tokens),
        "kv_budget_contradicted": engine.budget_contradicted,
        "slots": ledger.slots,
        "resident_sessions": ledger.resident_sessions,
        "kv_idle_tokens": ledger.cache.idle_tokens,
        "prompt_tokens": ledger.prompt_tokens,
        "cached_tokens": ledger.cached_tokens,
        "step_s": ledger.step_s,
        "step_time": ledger.step_time.terms._asdict(),
        "step_observations": ledger.step_time.observations,
        "attempts": engine.attempts,
    }


def _backlogs(service: Service) -> list[dict[str, Any]]:
    queues, rows = service.queues, {model: _Backlog(model) for model in service.fleet.by_model}
    for key, queue in service.dispatcher.scheduler.backlogs.items():
        row = rows.setdefault(key[0], _Backlog(key[0]))
        row.waiting += len(queue.jobs)
        row.waiting_sessions += queue.waiting_sessions
        row.bytes += queues[key].bytes if key in queues else 0
        row.work_s += queue.work_s
    if not service.fleet.by_model:
        early = queues.get(NO_MODEL_YET) or Queue()
        row = rows.setdefault(ANY_MODEL, _Backlog(ANY_MODEL))
        row.waiting += early.requests
        row.bytes += early.bytes
        # Their size is not known yet. A second each lets an autoscaler wake the first engine.
        row.work_s += early.requests
    return [asdict(each) for each in rows.values()]


def _tenants(service: Service) -> list[dict[str, Any]]:
    tenants = service.metrics.tenants
    held = Counter(
        (tenants.label(each.incoming.tenant), job.state.engine is not None)
        for each in service.exchanges
        if (job := each.admission.job)
    )
    return [
        {"tenant": name, "waiting": held[name, False], "running": held[name, True], **asdict(usage)}
        for name, usage in tenants.by_label.items()
    ]
