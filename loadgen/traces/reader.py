"""Read a trace file."""

import csv
from pathlib import Path

from gateway.textfile import read_lines
from loadgen.request import Request
from loadgen.traces.trace import ReadOptions, Trace


def read_trace(path: Path, options: ReadOptions | None = None) -> Trace:
    rows = [
        (float(r.get("arrived_at", 0)), int(r["num_prefill_tokens"]), int(r["num_decode_tokens"]))
        for r in csv.DictReader(read_lines(path))
    ]
    rows.sort(key=lambda row: row[0])
    return Trace("vidur", [Request(t - rows[0][0], p, o) for t, p, o in rows], [])
