import pytest

from gateway.traces import ReadOptions, read_trace


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, window_s=None, limit=None, **options):
        path = tmp_path / "trace"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trace(path, ReadOptions(**options), window_s=window_s, limit=limit)

    return save_and_read
