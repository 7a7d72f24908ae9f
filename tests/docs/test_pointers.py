"""Every link, path and command in the manual leads somewhere."""

import argparse
import importlib
import re
import shlex

import pytest

from gateway.dialects import DIALECTS
from tests.docs.pages import CODE_BLOCK, PAGES, ROOT, rows, section

PACKAGES = {"sortedf": "gateway.commands", "sortedf-load": "loadgen.commands"}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def prose(page):
    return CODE_BLOCK.sub("", page.read_text())


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@each_page
def test_links_lead_to_a_file_and_a_heading(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", prose(page)):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_links_to_every_page():
    readme = PAGES[0].read_text()
    assert not [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme]


@each_page
def test_paths_and_benchmarks_exist(page):
    text = page.read_text()
    paths = re.findall(r"[ `]((?:gateway|loadgen|deploy|config|tests)/[\w./-]*\w)", text)
    paths += [f"benchmarks/{name}.py" for name in re.findall(r"-m benchmarks\.(\w+)", text)]
    packages = {
        f"{each.parent.relative_to(ROOT)}.py" for each in ROOT.glob("benchmarks/*/__main__.py")
    }
    assert not [path for path in paths if not (ROOT / path).exists() and path not in packages]


@each_page
def test_commands_parse(page):
    scripts = [code for kind, code in CODE_BLOCK.findall(page.read_text()) if kind == "sh"]
    lines = re.findall(r"^(?:\.venv/bin/)?(sortedf[^&#\n]*)", "".join(scripts), re.M)
    for program, command, *arguments in map(shlex.split, lines):
        parser = argparse.ArgumentParser(allow_abbrev=False)
        importlib.import_module(f"{PACKAGES[program]}.{command}").add_arguments(parser)
        assert parser.parse_known_args(arguments)[1] == []


def test_the_papers_symbols_are_where_the_map_says():
    table = rows(section("architecture", "From the paper to the code"))
    places = re.findall(r"`([\w.]+)` in `([\w/]+)\.py`", " ".join(row[1] for row in table))
    assert len(places) >= len(table)
    for name, module in places:
        found = importlib.import_module(f"gateway.scheduling.{module.replace('/', '.')}")
        for part in name.split("."):
            found = getattr(found, part)


async def test_the_example_of_a_dialect_is_complete(rig, monkeypatch):
    ((_, code),) = CODE_BLOCK.findall(section("architecture", "Extending it"))
    exec(code, defined := {})
    monkeypatch.setitem(DIALECTS, "/toy", defined["Toy"]())
    _, gateway = await rig.pair(lambda call: call.reply(200, {"answer": "yes"}))
    answer = await gateway.post({"question": "one two three"}, "/toy")
    assert (answer.json, answer.headers["x-sortedf-prompt-tokens"]) == ({"answer": "yes"}, "3")
