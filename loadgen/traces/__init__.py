"""Trace files of any known format, read into requests."""

from loadgen.traces.reader import read_trace
from loadgen.traces.trace import ReadOptions, Trace

__all__ = ["ReadOptions", "Trace", "read_trace"]
