"""The live state, as the document behind /status and as the gauges behind /metrics."""

from typing import Any

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from gateway.backends.engine import ANY_MODEL, Engine
from gateway.server.intake.limits import NO_MODEL_YET
from gateway.server.service import Service

_ENGINE_GAUGES = {
    "engine_up": ("up", "Whether the engine is usable."),
    "engine_metrics_up": ("metrics_up", "Whether the engine's own metrics can be read."),
    "num_requests_running": ("running", "Requests that this replica has on the engine."),
    "kv_budget_tokens": ("kv_budget_tokens", "The engine's budget, which replicas share."),
    "kv_used_tokens": ("kv_used_tokens", "KV tokens that this replica's requests hold."),
    "kv_correction_tokens": ("kv_correction_tokens", "What the engine holds beyond the ledger."),
    "engine_step_seconds": ("step_s", "The measured time of a decode step."),
}
_BACKLOG_GAUGES = {
    "num_requests_waiting": ("waiting", "Requests in the backlog."),
    "backlog_bytes": ("bytes", "Size of their bodies."),
    "backlog_work_seconds": ("work_s", "How long one engine would take to work the backlog off."),
}


def status(service: Service, now_s: float) -> dict[str, Any]:
    shared = service.dispatcher.shared
    return {
        "ready": service.ready,
        "draining": service.draining,
        "policy": service.dispatcher.scheduler.policy.name,
        "engines": [_engine(each, now_s) for each in service.fleet.engines.values()],
        "backlogs": _backlogs(service),
        "redis": shared and {"up": shared.up, "replicas": shared.replicas},
    }


def gauges(document: dict[str, Any]) -> list[Metric]:
    families: list[Metric] = [GaugeMetricFamily("sortedf_ready", "As /ready.", document["ready"])]
    for table, rows, label, key in (
        (_ENGINE_GAUGES, document["engines"], "engine", "url"),
        (_BACKLOG_GAUGES, document["backlogs"], "model_name", "model"),
    ):
        for name, (field, summary) in table.items():
            families.append(family := GaugeMetricFamily(f"sortedf_{name}", summary, labels=[label]))
            for row in rows:
                family.add_metric([row[key]], row[field] or 0)
    serves = GaugeMetricFamily(
        "sortedf_engine_model_info", "Which engine serves which.", labels=["engine", "model_name"]
    )
    attempts = CounterMetricFamily(
        "sortedf_engine_attempts", "Requests sent to the engine.", labels=["engine", "result"]
    )
    for engine in document["engines"]:
        for model in engine["models"]:
            serves.add_metric([engine["url"], model], 1)
        for result, count in engine["attempts"].items():
            attempts.add_metric([engine["url"], result], count)
    if redis := document["redis"]:
        families += [
            GaugeMetricFamily("sortedf_redis_up", "Whether budgets are shared.", redis["up"]),
            GaugeMetricFamily(
                "sortedf_replicas", "Replicas last seen in Redis.", redis["replicas"]
            ),
        ]
    return [*families, serves, attempts]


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
        "step_s": ledger.pace.step_s,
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
