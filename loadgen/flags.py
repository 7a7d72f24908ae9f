"""Checked values for command-line flags."""

import argparse
from collections.abc import Callable
from typing import TypeVar

_Number = TypeVar("_Number", int, float)


def between(kind: type[_Number], low: _Number, high: _Number) -> Callable[[str], _Number]:
    def parse(text: str) -> _Number:
        try:
            if low <= (value := kind(text)) <= high:
                return value
        except ValueError:
            pass
        noun = "a whole number" if kind is int else "a number"
        raise argparse.ArgumentTypeError(f"expected {noun} from {low:g} to {high:g}; got {text!r}")

    return parse


def valid_text(text: str) -> str:
    """An argument that was not UTF-8 cannot go into JSON as it is."""
    return text.encode(errors="replace").decode()
