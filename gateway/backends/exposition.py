"""Picks a few series out of a Prometheus page. A full parse of vLLM's would stall the loop."""

import re

_ABSURD = 1e15


def series(page: bytes, name: str) -> list[tuple[dict[str, str], float]]:
    pattern = rb"\n%b(?:\{(.*)\})? +(\S+)" % re.escape(name).encode()
    found = []
    for labels, text in re.findall(pattern, b"\n" + page):
        try:
            value = float(text)
        except ValueError:
            continue
        if 0 <= value < _ABSURD:  # NaN fails this too.
            pairs = re.findall(r'(\w+)="((?:[^"\\]|\\.)*)"', labels.decode(errors="replace"))
            found.append((dict(pairs), value))
    return found


def values(page: bytes, *names: str) -> list[float]:
    """Of the first name that the page has; the others are its older spellings."""
    return next((found for name in names if (found := [v for _, v in series(page, name)])), [])


def total(page: bytes, *names: str) -> int | None:
    found = values(page, *filter(None, names))
    return int(sum(found)) if found else None
