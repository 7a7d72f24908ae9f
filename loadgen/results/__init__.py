"""What a run or a simulation measured: records, their summary, and the files that keep them."""

from loadgen.results.records import Record, Result, Sample
from loadgen.results.summary import summarize

__all__ = ["Record", "Result", "Sample", "summarize"]
