"""Time and peak memory of `sortedf-load inspect` on a million rows, against a tenth of that.

The files are synthetic, so no data folder is needed. Each run is a fresh process, and the cost of
a one-row file, which is start-up, is taken off before the ratio.
"""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path


def _lines(kind: str, rows: int) -> Iterator[str]:
    rng = random.Random(0)
    if kind != "mooncake":
        yield "TIMESTAMP,ContextTokens,GeneratedTokens\n"
    for row in range(rows):
        prompt, output = rng.randint(1, 4000), rng.randint(1, 1000)
        if kind == "mooncake":
            ids = [row % 100, *range(row * 8, row * 8 + (prompt - 1) // 512)]
            record = {"timestamp": row * 200, "input_length": prompt, "output_length": output}
            yield json.dumps(record | {"hash_ids": ids}) + "\n"
        elif kind == "azure":
            moment = datetime(2024, 1, 13) + timedelta(seconds=row / 5)
            yield f"{moment:%Y-%m-%d %H:%M:%S.%f}0,{prompt},{output}\n"
        else:
            moment = datetime(2024, 1, 13) + timedelta(seconds=rng.uniform(0, rows / 5))
            yield f"{moment:%m/%d/%Y %I:%M:%S %p},{prompt},{output}\n"


def _measure(kind: str, rows: int) -> tuple[float, float]:
    """CPU seconds, which other load on the machine disturbs least, and peak megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        trace, result = Path(folder, "trace"), Path(folder, "result.json")
        with trace.open("w") as file:
            file.writelines(_lines(kind, rows))
        command = [sys.executable, "-m", "loadgen", "inspect", str(trace), "--json", str(result)]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            usage = os.wait4(process.pid, 0)[2]
        assert json.loads(result.read_text())["requests"] == rows
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * bytes_per_unit / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    rows = parser.parse_args().rows
    print(f"{rows // 10:,} rows, then {rows:,}; linear growth is a ratio of 10")
    for kind in ("azure", "azure, US dates, unsorted", "mooncake"):
        runs = [_measure(kind, count) for count in (1, rows // 10, rows)]
        figures = [
            f"{tenth:.1f} to {whole:.1f} {unit} (x{(whole - base) / (tenth - base):.1f})"
            for unit, base, tenth, whole in zip(("CPU s", "MB"), *runs, strict=True)
        ]
        print(f"{kind}: {', '.join(figures)}", flush=True)


if __name__ == "__main__":
    main()
