"""The live state, as the document behind /status."""

from collections import Counter
from dataclasses import asdict
from typing import Any

from gateway.backends.engine import ANY_MODEL, Engine
from gateway.server.intake.limits import NO_MODEL_YET
from gateway.server.service import Service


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
        "kind": engine.kind.name,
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
        "step_s": ledger.step_s,
        "attempts": engine.attempts,
    }


def _backlogs(service: Service) -> list[dict[str, Any]]:
    rows: dict[str, dict[str, Any]] = {}

    def add(model: str, waiting: int = 0, size: int = 0, work_s: float = 0.0) -> None:
        row = rows.setdefault(model, {"model": model, "waiting": 0, "bytes": 0, "work_s": 0.0})
        row["waiting"] += waiting
        row["bytes"] += size
        row["work_s"] += work_s

    for model in service.fleet.by_model:
        add(model)
    queues = service.queues
    for key, backlog in service.dispatcher.scheduler.backlogs.items():
        add(key[0], len(backlog.jobs), queues.bytes[key], backlog.work_s)
    if not service.fleet.by_model:
        # Their size is not known yet. A second each lets an autoscaler wake the first engine.
        waiting = queues.requests[NO_MODEL_YET]
        add(ANY_MODEL, waiting, queues.bytes[NO_MODEL_YET], float(waiting))
    return list(rows.values())


def _tenants(service: Service) -> list[dict[str, Any]]:
    tenants = service.metrics.tenants
    held = Counter(
        (tenants.label(each.record.tenant), job.state.engine is not None)
        for each in service.exchanges
        if (job := each.admission.job)
    )
    return [
        {"tenant": name, "waiting": held[name, False], "running": held[name, True], **asdict(usage)}
        for name, usage in tenants.by_label.items()
    ]
