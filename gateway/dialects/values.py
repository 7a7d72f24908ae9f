"""Counts the values of a JSON text without building them.

A value takes far more memory than its text: an empty message is three bytes, and some hundreds once
it is read. So a limit on bytes alone does not bound what a body costs.
"""

import json

import numpy as np

MAX_VALUES = 2_000_000
CONTAINER_VALUES = 8  # What an object or a list counts as.
_CHUNK_BYTES = 1 << 20


def values_over(raw: bytes, enough: int) -> int:
    """Their count if it is over `enough`, and otherwise 0."""
    if len(raw) * CONTAINER_VALUES <= enough or (count := _count(raw, False)) <= enough:
        return 0
    if json.detect_encoding(raw).startswith("utf-8"):  # In others, any byte may look like a quote.
        count = _count(raw.replace(b"\\\\", b"").replace(b'\\"', b""), True)
    return count if count > enough else 0


def _count(raw: bytes, skip_strings: bool) -> int:
    """Keys count too. Every one but the first follows a comma, a colon or an opening bracket."""
    data, count, in_string = np.frombuffer(raw, np.uint8), 0, False
    for start in range(0, len(data), _CHUNK_BYTES):
        chunk = data[start : start + _CHUNK_BYTES]
        if skip_strings:
            quoted = np.logical_xor.accumulate(chunk == ord('"')) ^ in_string
            chunk, in_string = chunk[~quoted], quoted[-1]
        containers = np.count_nonzero(chunk | 0x20 == ord("{"))  # The bit turns [ into {.
        separators = np.count_nonzero(chunk == ord(",")) + np.count_nonzero(chunk == ord(":"))
        count += int(separators + CONTAINER_VALUES * containers)
    return count
