"""The document behind /status, as the part of /metrics that is read from the live state."""

from typing import Any

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

_ENGINE_GAUGES = {
    "engine_up": ("up", "Whether the engine is usable."),
    "engine_metrics_up": ("metrics_up", "Whether the engine's own metrics can be read."),
    "num_requests_running": ("running", "Interactive requests that this replica has on it."),
    "background_requests_running": ("background_running", "Its background requests there."),
    "engine_drained": ("draining", "Whether it was drained or removed, and gets nothing new."),
    "kv_budget_tokens": ("kv_budget_tokens", "The engine's budget, which replicas share."),
    "kv_used_tokens": ("kv_used_tokens", "KV tokens that its interactive requests hold."),
    "kv_background_tokens": ("kv_background_tokens", "Those that its background requests hold."),
    "kv_correction_tokens": ("kv_correction_tokens", "What traffic around the gateway holds."),
    "kv_learned_tokens": ("kv_learned_tokens", "What the cache is found to hold."),
    "kv_sequence_tokens": ("kv_sequence_tokens", "Always 0, and kept for old queries."),
    "kv_budget_contradicted": ("kv_budget_contradicted", "Whether a budget that was set is off."),
    "engine_step_seconds": ("step_s", "The measured time of a decode step."),
    "engine_step_observations_total": ("step_observations", "What its terms were learned from."),
    "engine_slots": ("slots", "The most sequences that it runs at once, as far as is known."),
    "engine_prompt_tokens_total": ("prompt_tokens", "Prompt tokens sent to it."),
    "engine_cached_tokens_total": ("cached_tokens", "Those that it was believed to have cached."),
    "kv_idle_tokens": ("kv_idle_tokens", "Tokens believed cached that no request holds."),
    "sessions_resident": ("resident_sessions", "Sessions in a turn on it, or expected back."),
}
_BACKLOG_GAUGES = {
    "num_requests_waiting": ("waiting", "Interactive requests in the backlog."),
    "sessions_waiting": ("waiting_sessions", "Those that wait for a resident session's place."),
    "backlog_bytes": ("bytes", "Size of their bodies."),
    "backlog_work_seconds": ("work_s", "How long one engine would take to work the backlog off."),
}
_CLASS_GAUGES = {
    "class_requests_waiting": ("waiting", "The class's requests in the backlog."),
    "class_requests_running": ("running", "Those on an engine."),
    "class_backlog_work_seconds": ("work_s", "How long one engine would take for those that wait."),
}
_TENANT_GAUGES = {
    "tenant_requests_waiting": ("waiting", "The tenant's requests in the backlog."),
    "tenant_requests_running": ("running", "Those on an engine."),
    "tenant_completed_total": ("completed", "Its completed requests."),
    "tenant_refused_total": ("refused", "Those turned away for lack of room or time."),
    "tenant_over_quota_total": ("over_quota", "Those refused, held or demoted by its quota."),
    "tenant_prompt_tokens_total": ("prompt_tokens", "Of its completed requests."),
    "tenant_generation_tokens_total": ("output_tokens", "Of its completed requests."),
    "tenant_queue_seconds_total": ("queue_s", "Its requests' time in the backlog."),
    "tenant_engine_seconds_total": ("engine_s", "Their time on an engine."),
}


def gauges(document: dict[str, Any]) -> list[Metric]:
    families: list[Metric] = [
        GaugeMetricFamily("sortedf_ready", "As /ready.", document["ready"]),
        GaugeMetricFamily("sortedf_observing", "Whether --observe is on.", document["observing"]),
    ]
    for table, rows, labels in (
        (_ENGINE_GAUGES, document["engines"], {"engine": "url"}),
        (_BACKLOG_GAUGES, document["backlogs"], {"model_name": "model"}),
        (_CLASS_GAUGES, document["classes"], {"model_name": "model", "priority": "priority"}),
        (_TENANT_GAUGES, document["tenants"], {"tenant": "tenant"}),
    ):
        for name, (field, summary) in table.items():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            families.append(family := kind(f"sortedf_{name}", summary, labels=[*labels]))
            for row in rows:
                family.add_metric([row[key] for key in labels.values()], row[field] or 0)
    serves = GaugeMetricFamily(
        "sortedf_engine_model_info", "Which engine serves which.", labels=["engine", "model_name"]
    )
    attempts = CounterMetricFamily(
        "sortedf_engine_attempts", "Requests sent to the engine.", labels=["engine", "result"]
    )
    terms = GaugeMetricFamily(
        "sortedf_engine_step_term_seconds", "What a step takes, by term.", labels=["engine", "term"]
    )
    miss = GaugeMetricFamily(
        "sortedf_engine_miss_cost_ratio",
        "A lost context's cost, to a new one's.",
        labels=["engine"],
    )
    for engine in document["engines"]:
        miss.add_metric([engine["url"]], engine["step_time"]["miss"])
        for term, seconds in engine["step_time"].items():
            if term.endswith("_s"):
                terms.add_metric([engine["url"], term.removesuffix("_s")], seconds)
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
    return [*families, serves, attempts, terms, miss]
