"""Traces, where the standard OTEL_* variables ask for them. Only then is the SDK imported."""

from __future__ import annotations

import logging
import os
from typing import TYPE_CHECKING

from gateway.errors import UserError

if TYPE_CHECKING:
    from gateway.server.telemetry.tracing.export import Tracer

log = logging.getLogger("sortedf")

_ENDPOINTS = ("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "OTEL_EXPORTER_OTLP_ENDPOINT")


def open_tracer() -> Tracer | None:
    """Platforms set these variables for every process, so what cannot be had is only a warning."""
    default = "otlp" if any(map(os.environ.get, _ENDPOINTS)) else "none"
    listed = (os.environ.get("OTEL_TRACES_EXPORTER") or default).lower()
    exporters = {each.strip() for each in listed.split(",")} - {"none", ""}
    if not exporters or os.environ.get("OTEL_SDK_DISABLED", "").strip().lower() == "true":
        return None
    try:
        from gateway.server.telemetry.tracing.export import Tracer

        return Tracer(exporters)
    except ImportError:
        log.warning("no traces: OTEL_* variables ask for them, but sortedf[otel] is not installed")
    except (UserError, ValueError) as error:
        log.warning("no traces: %s", error)
    return None
