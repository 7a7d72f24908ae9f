import io
import json
import os

import numpy as np
import pytest

from gateway.errors import UserError
from gateway.files.writing import check_writable, write_json, write_output


def test_the_check_leaves_nothing_behind(tmp_path):
    check_writable(str(tmp_path / "out.json"))
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("name", "cause"), [("", "a folder"), ("absent/out", "No such file"), ("in", "also the input")]
)
def test_a_bad_destination_is_refused(tmp_path, name, cause):
    (tmp_path / "in").touch()
    with pytest.raises(UserError, match=cause):
        check_writable(str(tmp_path / name), tmp_path / "in")


def test_numpy_values_and_nan_become_valid_json(capsys):
    write_json("-", {"mean": np.float64(1.5), "p99": float("nan")})
    assert json.loads(capsys.readouterr().out) == {"mean": 1.5, "p99": None}


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def fill_disk(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "out").write_text("old")
    monkeypatch.setattr("os.fsync", fill_disk)
    with pytest.raises(UserError, match="No space left"):
        write_json(str(tmp_path / "out"), {})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_link_and_its_files_mode_are_kept(tmp_path):
    (tmp_path / "out").touch(0o600)
    (tmp_path / "link").symlink_to("out")
    write_json(str(tmp_path / "link"), 1)
    assert (tmp_path / "out").read_text() == "1\n"
    assert (tmp_path / "out").stat().st_mode & 0o777 == 0o600


def test_a_pipe_is_written_to():
    reading, writing = os.pipe()
    check_writable(f"/dev/fd/{writing}")
    write_json(f"/dev/fd/{writing}", 1)
    assert os.read(reading, 10) == b"1\n"
    os.close(reading)
    os.close(writing)


def test_an_unbuffered_stdout_that_takes_a_little_at_a_time_gets_everything(monkeypatch):
    class Pipe(io.BytesIO):
        def write(self, data):
            return super().write(data[:7])

    pipe = Pipe()
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(pipe))
    write_output("-", b"0123456789" * 5)
    assert pipe.getvalue() == b"0123456789" * 5
