"""Prometheus metrics. Every set of label values is bounded.

A request is tallied once, under its model and class. The series are sums of those tallies, which
are made when they are scraped.
"""

from collections.abc import Iterable, Iterator, Sequence

from prometheus_client import CollectorRegistry, Counter, Histogram, Metric, ProcessCollector
from prometheus_client import metrics as client_metrics

from gateway.config.settings import BACKGROUND, Settings
from gateway.server.telemetry.record import RequestRecord
from gateway.server.telemetry.tallies import Key, Tally, buckets, families
from gateway.server.telemetry.tenants import TenantUsage

_MAX_MODELS = 256
_OTHER_MODELS = "(other)"
_NONE = "(none)"


class Metrics:
    def __init__(self, settings: Settings) -> None:
        client_metrics.disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        self.gauges: list[Metric] = []  # Read from the live state at each scrape.
        self.tenants = TenantUsage()
        self._goals = settings.ttft_goal_s, settings.tpot_goal_s
        self._models: set[str] = set()
        self._tallies: dict[Key, Tally] = {}
        ProcessCollector(namespace="sortedf", registry=self.registry)
        self.registry.register(self)
        self.planning = Histogram(
            "sortedf_planning_time_seconds",
            "Time that one scheduling round held the event loop.",
            buckets=buckets(-5, 1, per_decade=6),
            registry=self.registry,
        )
        self.retries = self._counter("retries", "Attempts after a request's first.")
        self.resumes = self._counter("stream_resumes", "Times that a broken stream went on.")
        self.evictions = self._counter("evictions", "Requests taken back from an engine.")
        self.dropped_log_lines = self._counter("request_log_dropped", "Lines that were lost.")
        self.reloads = self._counter("config_reloads", "Reloads of the settings.", "result")
        for result in ("success", "failure"):
            self.reloads.labels(result)
        self.expect((), settings.priorities)

    def collect(self) -> Iterator[Metric]:
        yield from families(self._tallies.copy(), _NONE)
        yield from self.gauges

    def expect(self, models: Iterable[str], classes: Sequence[str]) -> None:
        """A series exists from the start, so that rates see its first request."""
        for model in (*models, _NONE):
            for name in (*classes, _NONE):
                self._tally(model, name, False)
            self._tally(model, BACKGROUND, True)

    def record(self, record: RequestRecord) -> None:
        tally = self._tally(record.model or _NONE, record.priority or _NONE, record.background)
        tally.add(record, *self._goals)
        self.tenants.record(record)

    def _tally(self, model: str, priority: str, background: bool) -> Tally:
        if model not in self._models and len(self._models) >= _MAX_MODELS:
            model = _OTHER_MODELS
        if not (tally := self._tallies.get(key := (model, priority, background))):
            self._models.add(model)
            tally = self._tallies[key] = Tally()
        return tally

    def _counter(self, name: str, summary: str, *labels: str) -> Counter:
        return Counter(f"sortedf_{name}", summary, labels, registry=self.registry)
