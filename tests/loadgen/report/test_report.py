import base64
import re
import sys
from xml.etree import ElementTree

import pytest

from loadgen.cli import main
from loadgen.report.comparison import SizeClass, compare
from loadgen.results import Record, Result, Sample
from loadgen.results.file import write_result


def result(label, latencies, gap_s=0.0, **fields):
    """Two small requests, then large ones. A latency of None is a failure."""
    records = [
        Record(n * gap_s, 9 if n < 2 else 999, 1, None, n * gap_s + (latency or 0))
        for n, latency in enumerate(latencies)
    ]
    for record, latency in zip(records, latencies, strict=True):
        record.error = None if latency else "HTTP 503"
    return Result(label, {"seed": 0}, records, **fields)


def report(folder, results, *flags, name="out.html"):
    paths = [str(folder / f"{n}.json") for n in range(len(results))]
    for path, each in zip(paths, results, strict=True):
        write_result(path, each)
    return main(["report", *paths, "-o", str(folder / name), *flags])


def plot_texts(page):
    """The words in each plot, by its title."""
    found = re.findall(r'base64,([^"]+)" alt="([^"]+)"', page)
    return {
        title: " ".join(ElementTree.fromstring(base64.b64decode(svg)).itertext())
        for svg, title in found
    }


def test_only_runs_of_one_workload_are_compared():
    comparisons = compare(
        [
            result("b", [1, 1, 1], gap_s=0.5),
            result("a", [1, 1, 1], gap_s=1),
            result("b", [2, 2, 2], gap_s=0.5),
            result("cut", [1, 1], gap_s=1, interrupted=True),
            result("fewer", [1, 1], gap_s=4),
        ]
    )
    assert [(each.rate_per_s, [run.name for run in each.runs]) for each in comparisons] == [
        (0.25, ["fewer"]),
        (1, ["a", "cut"]),
        (2, ["b", "b (2)"]),
    ]


def test_gains_are_by_size_and_a_failure_counts_as_paying():
    (pair,) = compare([result("a", [4, 8, 10, 10, 10]), result("b", [1, 2, 10, 30, None])])
    assert pair.by_size(pair.runs[1]) == [
        SizeClass(8, 16, 2, 4.0, 0.0),
        SizeClass(512, 1024, 3, 0.5, 2 / 3),
    ]


def test_the_page_has_every_plot_and_keeps_labels_as_text(tmp_path):
    label = "_<b>$\\x$ & 日本"
    samples = [Sample(0, 3, 10, 100), Sample(1, 0)]
    results = [
        result(name, latencies, gap_s, samples=samples)
        for gap_s in (1, 2)
        for name, latencies in (("bare", [4, 8, 6]), (label, [1, 2, None]))
    ]
    assert report(tmp_path, results) == 0
    page = (tmp_path / "out.html").read_text()
    plots = plot_texts(page)
    assert len(plots) == 4
    assert all(label in words for words in plots.values())
    assert "Failed" in plots["Percentiles against rate"]
    assert "4.00x lower" in page
    assert "1 HTTP 503" in page
    assert "<b>" not in page
    assert not re.search(r"https?://", page)


@pytest.mark.parametrize("latencies", [[], [None], [1]])
def test_results_with_little_in_them_still_make_a_page(tmp_path, latencies):
    assert report(tmp_path, [result("", latencies)] * 2) == 0


def test_one_plot_can_be_saved(tmp_path, capsys):
    assert report(tmp_path, [result("a", [1, 2])], "--plot", "latency", name="a.png") == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert report(tmp_path, [result("a", [1, 2])], "--plot", "rate", name="a.svg") == 2
    assert "two or more rates" in capsys.readouterr().err


def test_a_result_is_never_overwritten_by_its_report(tmp_path, capsys):
    assert report(tmp_path, [result("a", [1])], name="0.json") == 2
    assert "also the input" in capsys.readouterr().err


def test_a_missing_matplotlib_is_named(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert report(tmp_path, [result("a", [1])]) == 2
    assert "needs matplotlib" in capsys.readouterr().err
