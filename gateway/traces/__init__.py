"""Trace files of any known format, read into requests."""

from gateway.traces.reader import read_trace
from gateway.traces.trace import ReadOptions, Trace

__all__ = ["ReadOptions", "Trace", "read_trace"]
