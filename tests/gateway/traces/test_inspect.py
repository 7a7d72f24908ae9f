import json

import pytest

from loadgen.cli import main
from loadgen.workload.summary import summarize
from tests.gateway.traces.samples import VIDUR, json_lines


@pytest.fixture
def trace(tmp_path):
    (tmp_path / "trace.csv").write_text(VIDUR + "70,5,0\n")
    return str(tmp_path / "trace.csv")


def test_json_on_standard_output_stands_alone(trace, capsys):
    assert main(["inspect", trace, "--json", "-"]) == 0
    out, err = capsys.readouterr()
    summary = json.loads(out)
    totals = [summary[key] for key in ("requests", "duration_s", "prompt_tokens", "output_tokens")]
    assert totals == [3, 62.25, 1237, 2013]
    assert (summary["rate_per_s"], summary["peak_rate_per_s"]) == (2 / 62.25, 2 / 60)
    assert summary["lengths"]["prompt"]["p50"] == 30
    assert "skipped 1 row" in err


def test_a_json_file_comes_with_the_summary(trace, tmp_path, capsys):
    main(["inspect", trace, "--time-unit", "ms", "--json", str(tmp_path / "out.json")])
    assert "1,237 prompt, 2,013 output" in capsys.readouterr().out
    assert json.loads((tmp_path / "out.json").read_text())["duration_s"] == 0.06225


def test_the_trace_is_never_overwritten(trace, capsys):
    assert main(["inspect", trace, "--json", trace]) == 2
    assert "also the input" in capsys.readouterr().err


def test_a_model_name_cannot_drive_the_terminal(tmp_path, capsys):
    (tmp_path / "trace").write_text("model,input_len,output_len\n\x1b[2J[red],1,1")
    main(["inspect", str(tmp_path / "trace")])
    assert r"'\x1b[2J[red]' 1" in capsys.readouterr().out


def test_only_leading_blocks_count_as_a_shared_prefix(read):
    records = [
        {"timestamp": 0, "input_length": 1100, "output_length": 1, "hash_ids": ids}
        for ids in ([1, 2, 3], [1, 9, 3], [7, 2, 3], [1, 2, 3])
    ]
    assert summarize(read(json_lines(*records)))["shared_prefix_tokens"] == 512 + 1100


def test_real_prompts_show_the_prefix_that_they_share(read):
    system = {"role": "system", "content": "rule " * 800}
    chats = ([system, {"role": "user", "content": letter * 4000}] for letter in "ab")
    trace = read(json_lines(*({"messages": each, "output_tokens": 1} for each in chats)))
    assert summarize(trace)["shared_prefix_tokens"] == pytest.approx(1000, abs=16)
