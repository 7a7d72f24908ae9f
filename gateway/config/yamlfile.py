"""Reads a YAML file into plain values, and remembers the line of each."""

from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any, TypeAlias

import yaml

from gateway.errors import UserError
from gateway.files.reading import read_text

Key: TypeAlias = tuple[str | int, ...]
_MAX_VALUES = 100_000  # Aliases can make a small file endless.
_MERGE = "<<"


def read_yaml(path: Path) -> tuple[dict[str, Any], dict[Key, int]]:
    """Scalars stay text, for the settings to read: YAML alone takes `1:30` as 90, `010` as 8."""
    lines: dict[Key, int] = {}
    # Text pasted from a web page brings no-break spaces, which YAML does not take for spaces.
    text = "\n".join(map(str.rstrip, read_text(path).replace("\xa0", " ").split("\n")))
    try:
        root = yaml.compose(text, yaml.SafeLoader)
        values = root and _plain(root, (), lines, count())
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        advice = "; indent with spaces, not tabs" if "\\t" in str(error.problem) else ""
        advice += '; write * as "*"' * ("alias" in str(error.context))
        raise UserError(f"{path}, line {line}: {error.problem}{advice}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise UserError(f"{path}, line {line}: a control character; remove it") from None
    except (yaml.YAMLError, RecursionError):
        raise UserError(f"{path}: not a YAML file of settings") from None
    if not isinstance(values, dict | None):
        raise UserError(f"{path}, line 1: expected `key: value` lines, such as `port: 9000`")
    return values or {}, lines


def _plain(node: yaml.Node, key: Key, lines: dict[Key, int], seen: Iterator[int]) -> Any:
    if next(seen) > _MAX_VALUES:
        raise RecursionError
    lines.setdefault(key, node.start_mark.line + 1)
    if isinstance(node, yaml.ScalarNode):
        if "\0" in node.value:
            raise yaml.MarkedYAMLError(problem="a value holds \\0", problem_mark=node.start_mark)
        return None if node.tag.endswith(":null") else node.value.strip() or None
    if isinstance(node, yaml.SequenceNode):
        return [_plain(each, (*key, at), lines, seen) for at, each in enumerate(node.value)]
    values: dict[str, Any] = {}
    for name_node, value in node.value:
        name = str(name_node.value).strip().lower().replace("-", "_")
        if name in values:
            mark = name_node.start_mark
            raise yaml.MarkedYAMLError(problem=f"{name} is set twice", problem_mark=mark)
        lines[*key, name] = name_node.start_mark.line + 1
        values[name] = _plain(value, (*key, name), lines, seen)
    merged = values.pop(_MERGE, [])
    for each in merged if isinstance(merged, list) else [merged]:
        values = (each if isinstance(each, dict) else {_MERGE: each}) | values
    return {name: value for name, value in values.items() if value is not None}
