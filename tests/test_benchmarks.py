"""The benchmarks are too slow to run here, so at least they must not fall behind the code."""

import importlib
import pkgutil

import pytest

import benchmarks
from benchmarks import headline


@pytest.mark.parametrize("name", [each.name for each in pkgutil.iter_modules(benchmarks.__path__)])
def test_a_benchmark_imports(name):
    module = importlib.import_module(f"benchmarks.{name}")
    if name == "faults":
        module = importlib.import_module("benchmarks.faults.__main__")
    assert name in ("common", "lean") or callable(module.main)


def test_the_headline_table_replaces_the_one_between_its_marks(tmp_path):
    case = headline.PLOTTED._replace(sessions=10)
    page = tmp_path / "README.md"
    page.write_text(f"Above\n{headline.BEGIN}\n| old |\n{headline.END}\nBelow\n")
    headline.rewrite(page, list(headline.rows([case], 0, None)))
    above, _, header, _, row, _, below = page.read_text().splitlines()
    assert (above, below) == ("Above", "Below")
    assert row.startswith("| Documents among chats | 1.3 (")
    assert row.count("|") == header.count("|")
