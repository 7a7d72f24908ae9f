import os
import tracemalloc
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gateway.errors import UserError
from gateway.traces import read_trace
from tests.gateway.traces.samples import EXPECTED, VIDUR, VIDUR_HEADER, triples


@settings(max_examples=150, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.lists(st.tuples(st.integers(0, 30), st.integers(0, 3)), max_size=25),
    st.integers(0, 10),
    st.integers(11, 30),
    st.none() | st.integers(1, 6),
)
def test_a_part_is_that_part_of_the_whole_in_any_order(read, rows, start_s, end_s, limit):
    rows = [*rows, (0, 1), (10, 1)]  # An output of 0 is a failed row.
    lines = (f"{time * 1000},{at + 1},{output}\n" for at, (time, output) in enumerate(rows))
    content = "arrival_ms,input_len,output_len\n" + "".join(lines)
    wanted = [each for each in read(content).requests if start_s <= each.arrival_s < end_s][:limit]
    part = read(content, window_s=(start_s, end_s), limit=limit).requests
    assert triples(part) == [(t - wanted[0].arrival_s, p, o) for t, p, o in triples(wanted)]


@pytest.mark.parametrize("part", [{"limit": 50}, {"window_s": (100, 150)}])
def test_rows_that_are_not_kept_are_not_held(tmp_path, part):
    def peak_bytes(rows):
        path = tmp_path / "trace"
        padding = "x" * 300
        lines = "".join(f"{t},1000,1000,{padding}\n" for t in reversed(range(rows)))
        path.write_text(VIDUR_HEADER.strip() + ",note\n" + lines)
        tracemalloc.start()
        try:
            assert len(read_trace(path, **part).requests) == 50
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes(16_000) < 1.2 * peak_bytes(4_000)


def test_a_pipe_can_be_read_twice():
    reading, writing = os.pipe()
    os.write(writing, VIDUR.encode())
    os.close(writing)
    assert triples(read_trace(Path(f"/dev/fd/{reading}")).requests) == EXPECTED
    os.close(reading)


def test_a_file_too_large_for_memory_gets_advice(read, monkeypatch):
    monkeypatch.setattr("gateway.traces.reader._SPARE_BYTES", 1 << 62)
    content = VIDUR_HEADER + "0,1,1\n" * 1500
    with pytest.raises(UserError, match=r"out of memory after 1,000 requests; .* --requests N"):
        read(content)
    assert len(read(content, limit=50).requests) == 50
