"""A workload is made of the requests that the trace reader yields."""

from gateway.traces.request import Observed, Request

__all__ = ["Observed", "Request"]
