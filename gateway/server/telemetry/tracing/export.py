"""Sets up OpenTelemetry's SDK, which exports from a thread and drops what its queue cannot hold."""

import asyncio
import os
import threading
from collections.abc import Iterable, Mapping
from importlib.metadata import entry_points

from opentelemetry.sdk.resources import SERVICE_NAME, OTELResourceDetector, Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, SpanExporter

from gateway.errors import UserError
from gateway.server.telemetry.tracing.spans import Trace

_LAST_EXPORT_S = 2.0
_OTLP_EXPORTERS = {"http/protobuf": "otlp_proto_http", "grpc": "otlp_proto_grpc"}


class Tracer:
    def __init__(self, exporter_names: Iterable[str]) -> None:
        exporters = [_exporter(name) for name in exporter_names]
        named = OTELResourceDetector().detect().attributes.get(SERVICE_NAME)
        resource = Resource.create({SERVICE_NAME: named or "sortedf"})
        self._provider = TracerProvider(resource=resource, shutdown_on_exit=False)
        for exporter in exporters:
            self._provider.add_span_processor(BatchSpanProcessor(exporter))
        self._tracer = self._provider.get_tracer("sortedf")

    def begin(self, route: str, headers: Mapping[str, str]) -> Trace:
        return Trace(self._tracer, route, headers)

    async def close(self) -> None:
        """Export what is left, but do not let a dead collector hold up the exit."""
        last_export = threading.Thread(target=self._provider.shutdown, daemon=True)
        last_export.start()
        await asyncio.to_thread(last_export.join, _LAST_EXPORT_S)


def _exporter(name: str) -> SpanExporter:
    if name == "otlp":
        protocol = (
            os.environ.get("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL")
            or os.environ.get("OTEL_EXPORTER_OTLP_PROTOCOL")
            or "http/protobuf"
        ).strip()
        if protocol not in _OTLP_EXPORTERS:
            raise UserError(f"the OTLP protocol must be http/protobuf or grpc, not {protocol!r}")
        name = _OTLP_EXPORTERS[protocol]
    for found in entry_points(group="opentelemetry_traces_exporter", name=name):
        exporter: SpanExporter = found.load()()
        return exporter
    package = f"opentelemetry-exporter-{name.replace('_', '-')}"
    raise UserError(f"the exporter {name!r} is not installed; look for the package {package}")
