"""Prometheus metrics. Every set of label values is bounded."""

from __future__ import annotations

from collections.abc import Iterable

from prometheus_client import CollectorRegistry, Counter, Histogram, Metric, ProcessCollector
from prometheus_client import metrics as client_metrics

from gateway.server.outcomes import OVERLOAD, Outcome
from gateway.server.telemetry.record import WAITS, RequestRecord
from gateway.server.telemetry.tenants import TenantUsage

_MAX_MODELS = 256
_OTHER_MODELS = "(other)"
_NO_MODEL = "(none)"


def _buckets(first_decade: int, last: float, per_decade: int = 18) -> list[float]:
    """Each about 14% above the one before, which bounds the error of a quantile."""
    bounds = (10 ** (first_decade + step / per_decade) for step in range(8 * per_decade))
    return [float(f"{bound:.3g}") for bound in bounds if bound <= last]


class Metrics:
    def __init__(self) -> None:
        client_metrics.disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        self.gauges: list[Metric] = []  # Read from the live state at each scrape.
        self.tenants = TenantUsage()
        self._models: dict[str, _ModelSeries] = {}
        ProcessCollector(namespace="sortedf", registry=self.registry)
        self.registry.register(self)
        long, short = _buckets(-3, 4000), _buckets(-4, 10)
        self.latency = self._histogram(
            "e2e_request_latency", "From arrival to the end, of completed requests.", long
        )
        self.first_token = self._histogram(
            "time_to_first_token", "From arrival to the first token, of streamed requests.", long
        )
        self.per_token = self._histogram(
            "request_time_per_output_token", "A stream's mean time between tokens.", short
        )
        self.queue = self._histogram("request_queue_time", "Time spent in the backlog.", long)
        self.planning = Histogram(
            "sortedf_planning_time_seconds",
            "Time that one replan held the event loop.",
            buckets=_buckets(-5, 1, per_decade=6),
            registry=self.registry,
        )
        self.requests = self._counter("requests", "Requests by outcome.", "model_name", "outcome")
        self.waited = self._counter(
            "waited_seconds", "Time in the backlog, by its last cause.", "model_name", "reason"
        )
        self.prompt_tokens = self._counter("prompt_tokens", "Of completed requests.", "model_name")
        self.output_tokens = self._counter(
            "generation_tokens", "Of completed requests.", "model_name"
        )
        self.cache_queries = self._counter(
            "prefix_cache_queries", "Prompt tokens whose usage told of the cache.", "model_name"
        )
        self.cache_hits = self._counter(
            "prefix_cache_hits", "Those that the engine found in it.", "model_name"
        )
        self.intervals = self._counter(
            "output_interval",
            "Answers below, within or above their 80% interval.",
            "model_name",
            "result",
        )
        self.deadlines = self._counter(
            "deadlines", "Requests with a deadline, by how they ended.", "model_name", "result"
        )
        self.retries = self._counter("retries", "Attempts after a request's first.")
        self.resumes = self._counter("stream_resumes", "Times that a broken stream went on.")
        self.evictions = self._counter("evictions", "Requests taken back from an engine.")
        self.dropped_log_lines = self._counter("request_log_dropped", "Lines that were lost.")
        self.reloads = self._counter("config_reloads", "Reloads of the settings.", "result")
        for result in ("success", "failure"):
            self.reloads.labels(result)
        self.series(_NO_MODEL)

    def collect(self) -> Iterable[Metric]:
        return self.gauges

    def series(self, model: str) -> _ModelSeries:
        """A model's series exist from its first mention, so that rates see their first request."""
        if model not in self._models and len(self._models) >= _MAX_MODELS:
            model = _OTHER_MODELS
        if model not in self._models:
            self._models[model] = _ModelSeries(self, model)
        return self._models[model]

    def record(self, record: RequestRecord) -> None:
        self.series(record.model or _NO_MODEL).record(record)
        self.tenants.record(record)

    def _histogram(self, name: str, summary: str, buckets: list[float]) -> Histogram:
        name = f"sortedf_{name}_seconds"
        return Histogram(name, summary, ["model_name"], buckets=buckets, registry=self.registry)

    def _counter(self, name: str, summary: str, *labels: str) -> Counter:
        return Counter(f"sortedf_{name}", summary, labels, registry=self.registry)


class _ModelSeries:
    def __init__(self, metrics: Metrics, model: str) -> None:
        self._outcomes = {each: metrics.requests.labels(model, each.value) for each in Outcome}
        endings = ("met", "missed", "refused")
        self._deadlines = {each: metrics.deadlines.labels(model, each) for each in endings}
        if model != _NO_MODEL:
            self._latency = metrics.latency.labels(model)
            self._first_token = metrics.first_token.labels(model)
            self._per_token = metrics.per_token.labels(model)
            self._queue = metrics.queue.labels(model)
            self._waited = {each: metrics.waited.labels(model, each) for each in WAITS}
            self._prompt_tokens = metrics.prompt_tokens.labels(model)
            self._output_tokens = metrics.output_tokens.labels(model)
            self._cache_queries = metrics.cache_queries.labels(model)
            self._cache_hits = metrics.cache_hits.labels(model)
            results = ("below", "within", "above")
            self._intervals = [metrics.intervals.labels(model, each) for each in results]

    def record(self, record: RequestRecord) -> None:
        self._outcomes[record.outcome].inc()
        if record.deadline_s:
            met = record.outcome is Outcome.COMPLETED and record.latency_s <= record.deadline_s
            ending = "met" if met else "refused" if record.outcome in OVERLOAD else "missed"
            self._deadlines[ending].inc()
        if not (forecast := record.forecast):
            return
        if record.queue_s is not None:
            self._queue.observe(record.queue_s)
            if record.waited_for:
                self._waited[record.waited_for].inc(record.queue_s)
        if record.ttft_s is not None:
            self._first_token.observe(record.ttft_s)
        if record.outcome is not Outcome.COMPLETED:
            return
        self._latency.observe(record.latency_s)
        self._prompt_tokens.inc(record.prompt_tokens or 0)
        if record.cached_tokens is not None:
            self._cache_queries.inc(max(record.prompt_tokens or 0, record.cached_tokens))
            self._cache_hits.inc(record.cached_tokens)
        if record.output_tokens:
            self._output_tokens.inc(record.output_tokens)
            tokens = record.output_tokens / record.sequences
            self._intervals[(tokens >= forecast.low) + (tokens > forecast.high)].inc()
            if record.ttft_s is not None and tokens > 1:
                self._per_token.observe((record.latency_s - record.ttft_s) / (tokens - 1))
