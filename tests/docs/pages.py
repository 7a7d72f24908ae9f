"""Reads the manual's pages, sections and tables."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.M | re.S)


def section(page, heading):
    """From the heading to the next one that is not below it."""
    text = (ROOT / "docs" / f"{page}.md").read_text()
    start = re.search(rf"^(#+) {re.escape(heading)}$", text, re.M)
    return re.split(rf"^#{{1,{len(start[1])}}} ", text[start.end() :], flags=re.M)[0]


def rows(text):
    """The cells of every table's body."""
    bodies = re.findall(r"^\|---.*\n((?:\|.*\n)+)", text, re.M)
    lines = "".join(bodies).splitlines()
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in lines]


def names(text):
    return re.findall(r"`([^`]+)`", CODE_BLOCK.sub("", text))


def first_column(page, heading):
    return {name for row in rows(section(page, heading)) for name in names(row[0])}


def number(cell):
    digits, _, unit = cell.replace(",", "").partition(" ")
    return float(digits) * {"": 1, "MiB": 1 << 20, "GiB": 1 << 30}[unit]
