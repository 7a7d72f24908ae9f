"""Find where a trace starts, below any title or log noise, and whether it is a table or JSON."""

import re
from collections.abc import Iterator, Mapping
from itertools import islice

from gateway.errors import UserError
from gateway.traces.jsonlines import JsonLines
from gateway.traces.rows import Findings, Row, is_decoration
from gateway.traces.table import Table

MAX_LINES_ABOVE = 2000
_MAX_CHARS_ABOVE = 1_000_000  # Keeps the refusal of a file with no header quick.
_DOCUMENT_START = re.compile(r"\s*([\[{]\s*$|\[\s*\{)")
_JSON_KEY = re.compile(r'"\s*:')


def open_rows(
    lines: Iterator[str], mapping: Mapping[str, str], findings: Findings
) -> tuple[Table | JsonLines, Iterator[Row]]:
    above: list[int] = []
    chars_above = 0
    likeliest: tuple[tuple[int, bool], UserError] | None = None  # The best would-be header.
    bad_json: UserError | None = None
    for line, text in enumerate(islice(lines, MAX_LINES_ABOVE), 1):
        if chars_above > _MAX_CHARS_ABOVE:
            break
        if not text.strip():
            continue
        source: Table | JsonLines | None
        try:
            source = JsonLines(text, mapping)
        except ValueError as error:
            if _DOCUMENT_START.match(text):
                cause = "one JSON document, not JSON Lines; convert a list with jq -c '.[]'"
                bad_json = bad_json or findings.error(line, cause)
            elif text.lstrip().startswith("{"):
                bad_json = bad_json or findings.error(line, error)
            source = None if _JSON_KEY.search(text) else Table(text, mapping)
        problem = source.layout.problem() if source else "neither a header nor a JSON object"
        if source and not problem:
            if bad_json and not source.layout.is_gateway_log:
                raise bad_json
            if above:
                findings.skip("above the data", above[0], len(above))
            return source, source.rows(lines, line, findings)
        chars_above += len(text)
        if not is_decoration(text):
            above.append(line)
            fields, names = (source.layout.positions, source.layout.names) if source else ({}, [])
            score = len(fields), len(names) > 1
            if not likeliest or score > likeliest[0]:
                likeliest = score, findings.error(line, problem)
    raise bad_json or (likeliest[1] if likeliest else UserError(f"{findings.path}: no data in it"))
