"""Picks a few series out of a Prometheus page. A full parse of vLLM's would stall the loop."""

import re
from collections.abc import Sequence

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


def split_by(page: bytes, label: str, wanted: Sequence[str]) -> list[bytes]:
    """A page for each wanted value of a label. Series without the label are in all of them."""
    parts: dict[bytes | None, list[bytes]] = {None: []} | {each.encode(): [] for each in wanted}
    pattern = re.compile(rb'[{,]%b="([^"]*)"' % label.encode())
    for line in page.splitlines():
        if b"_bucket{" not in line:  # Histograms are most of a page, and none is read.
            found = pattern.search(line)
            parts.get(found and found[1], []).append(line)
    return [b"\n".join(parts[each.encode()] + parts[None]) for each in wanted]
